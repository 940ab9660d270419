"""Names from data, which stay literal, and the user's labels, which may hold LaTeX."""

import re
import unicodedata
from collections.abc import Iterator

NUMBER = re.compile(r"\(?-?[0-9.]+(e[-+][0-9]+)?")
_NUMBERS = re.compile(rf"[(\[]?{NUMBER.pattern}(, {NUMBER.pattern})?[)\]]?")
_GREEK = dict(
    zip(
        re.findall(
            r"\w+",
            "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
            "tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
        ),
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        strict=True,
    )
)
_SYMBOLS = _GREEK | {"times": "×", "leq": "≤", "geq": "≥", "neq": "≠", "pm": "±", "cdot": "·"}
_SYMBOLS |= {"infty": "∞", "approx": "≈", "partial": "∂", "dagger": "†"}
_SPELLINGS = {"le": "≤", "ge": "≥", "ne": "≠", "varepsilon": "ε", "varphi": "φ", "varrho": "ρ"}
_ACCENTS = {"hat": "\u0302", "widehat": "\u0302", "tilde": "\u0303", "bar": "\u0304"}
_SCRIPTS = {
    "^": dict(zip("0123456789+-()ni*", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁽⁾ⁿⁱ*", strict=True)),
    "_": dict(zip("0123456789+-()ijknt,", "₀₁₂₃₄₅₆₇₈₉₊₋₍₎ᵢⱼₖₙₜ,", strict=True)),
}
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "#$%&_{}"},
    **{symbol: f"${symbol}$" for symbol in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': r"\texttt{\char34}",
    "−": "$-$",
    "\n": " ",
    **{letter: f"$\\{name}$" for name, letter in _SYMBOLS.items()},
}
# Dollar signs open mathematics much as in pandoc, so that "$10k-$20k" and "($)" stay money.
_CODE = re.compile(
    r"\$(?![\s),/\]]|\d[^$\\^_=<>]*\$)(?:\\.|[^$\\])+?(?<![\s(\[/])\$(?!\d)"
    r"|\\[A-Za-z]+(?:\{(?:[^{}]|\{[^{}]*\})*\})*"
    r"|\\[#$%&_{}]"
)


class Label(str):
    """Text that the user wrote. Its ``$...$`` and its LaTeX commands are kept as LaTeX."""

    pieces: tuple[tuple[str, bool], ...]  #: each run of text, and whether it is LaTeX

    def __new__(cls, text: object = "") -> "Label":
        label = super().__new__(cls, text)
        label.pieces = text.pieces if isinstance(text, Label) else tuple(_split(str(text)))
        return label

    @classmethod
    def of(cls, *parts: str) -> "Label":
        """Labels and literal texts end to end; each keeps its nature."""
        label = cls("".join(parts))
        label.pieces = tuple(piece for part in parts for piece in _pieces(part))
        return label


def _split(text: str) -> Iterator[tuple[str, bool]]:
    end = 0
    for match in _CODE.finditer(text):
        yield from [(text[end : match.start()], False), (match[0], True)]
        end = match.end()
    yield text[end:], False


def _pieces(text: str) -> tuple[tuple[str, bool], ...]:
    return text.pieces if isinstance(text, Label) else ((text, False),)


def latex_escape(text: str) -> str:
    """Text that LaTeX typesets as it reads; a ``Label`` keeps its own LaTeX."""
    if _NUMBERS.fullmatch(text):
        typeset = re.sub(r"e\+?(-?)0*([0-9]+)", r"${}\\times10^{\1\2}$", text)
        return "{}" * text.startswith("[") + re.sub(r"(?<!\{)-", "$-$", typeset)
    guard = "{}" * text.startswith(("[", "*"))  # after \\ these would start an argument
    return guard + "".join(
        piece if code else "".join(_LATEX.get(character, character) for character in piece)
        for piece, code in _pieces(text)
    )


def markdown_escape(text: str) -> str:
    """Text for a cell of a Markdown table, where mathematics stays between dollar signs."""
    if _NUMBERS.fullmatch(text):
        return text
    parts = []
    for piece, code in _pieces(text):
        if code and piece.startswith("$"):
            parts.append(piece.replace(r"\|", r"\Vert ").replace("|", r"\vert "))
        else:
            literal = _unicode(piece) if code else piece.replace("\n", " ")
            parts.append(re.sub(r"([\\`*_\[\]<>|$&~^@])", r"\\\1", literal))
    return "".join(parts)


def plain(text: str) -> str:
    r"""Text for formats without LaTeX, in which ``$\hat\rho^2$`` is written in Unicode."""
    return "".join(_unicode(piece) if code else piece for piece, code in _pieces(text))


def _unicode(code: str) -> str:
    if len(code) == 2:  # an escaped character
        return code[1]
    text = code[1:-1] if code.startswith("$") else code
    text = re.sub(r"\\(?:text|math|operatorname|emph|boldsymbol|left|right)[a-z]*", "", text)
    text = re.sub(r"\\([A-Za-z]+)", lambda m: (_SYMBOLS | _SPELLINGS).get(m[1], m[0]), text)
    text = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", _fraction, text)
    accent = rf"\\({'|'.join(_ACCENTS)}) *(?:\{{(.)\}}|([^{{]))"
    text = re.sub(accent, lambda m: (m[2] or m[3]) + _ACCENTS[m[1]], text)
    text = re.sub(r"(?<!\\)([_^])(?:\{([^{}]*)\}|([^{\\]))", _script, text)
    text = re.sub(r"\\[,;: ]", " ", re.sub(r"(?<!\\)[{}$]", "", text))
    return unicodedata.normalize("NFC", text.replace("\\", ""))


def _fraction(match: re.Match[str]) -> str:
    return "/".join(part if part.isalnum() else f"({part})" for part in match.groups())


def _script(match: re.Match[str]) -> str:
    text = match[2] or match[3] or ""
    small = _SCRIPTS[match[1]]
    return "".join(map(small.__getitem__, text)) if set(text) <= set(small) else match[1] + text
