"""Text files and CSV tables as editors, Windows and spreadsheets write them."""

import codecs
import csv
import re
from pathlib import Path

from spatialendog.exceptions import WeightsError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"": "utf-8-sig",
}
_WITH_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def read_lines(path: Path) -> list[str]:
    """The lines of a file in UTF-8, or in the encoding that its byte-order mark names."""
    content = path.read_bytes()
    encoding = next(name for mark, name in _MARKS.items() if content.startswith(mark))
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise WeightsError(
            f"Line {line} of {path.name} is not UTF-8 text, and its code page cannot be told from "
            "the bytes. Save the file as UTF-8, or read it with its encoding and pass the result."
        ) from error
    return re.split(r"\r*\n|\r", text.rstrip("\x1a\0").replace("\u2212", "-"))


def read_cells(path: Path) -> list[list[str]]:
    """The rows of a delimited file, without blank rows, a title, comments or padding."""
    lines = [line.strip(" ") for line in read_lines(path) if line.strip() and line[:2] != "# "]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0])):
        delimiter = declared[1]
        lines = lines[1:]
    else:
        middle = re.sub(r'"[^"]*"', "", lines[len(lines) // 2]) if lines else ""
        delimiter = next((mark for mark in "\t;|," if mark in middle), " ")
    try:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        table = [[cell.strip() for cell in row] for row in rows]
    except csv.Error as error:
        raise WeightsError(f"{path.name} is not a CSV table ({error}). Save it as one.") from error
    return trimmed(table, path)


def trimmed(rows: list[list[str]], path: Path) -> list[list[str]]:
    """The table in these rows, without blank rows, a title or empty margins."""
    table = [row for row in rows if any(row)]
    while table and sum(map(bool, table[0])) < 2:
        del table[0]
    if not table:
        raise WeightsError(f"{path.name} holds no table. Write a matrix or an edge list to it.")
    width = max(max(j for j, cell in enumerate(row) if cell) for row in table) + 1
    margin = min(next(j for j, cell in enumerate(row) if cell) for row in table)
    return [row[margin:width] for row in table]


def is_number(cell: str) -> bool:
    """Whether the text is a number, with a decimal point or comma."""
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def with_decimal_points(cells: list[str], path: Path) -> list[str]:
    """Numbers with their decimal commas replaced, where those cannot be thousands marks."""
    commas = [cell for cell in cells if "," in cell and _WITH_COMMA.fullmatch(cell)]
    if not commas:
        return cells
    if any("." in cell for cell in cells) or all(map(_THOUSANDS.fullmatch, commas)):
        raise WeightsError(
            f"The comma in {commas[0]!r} in {path.name} could mark decimals or thousands. Write "
            "the weights with decimal points and no other marks."
        )
    return [cell.replace(",", ".") for cell in cells]
