"""Whether the names of two coordinates say that the latitude comes first."""

import re

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_BEFORE = "(?:[cdxy]|geo|gps|dec|dd|deg|cent|intpt|mean|mid)?"
_AFTER = "(?:[xy]|num|dd|deg|dec|wgs|coord)?"
_LATITUDE = re.compile(f"{_BEFORE}lat(?:i|it|itud[eo]?s?|titude|itudine)?{_AFTER}")
_LONGITUDE = re.compile(f"{_BEFORE}(?:lon|lng|long(?:i|it|itud[eo]?s?|titude|itudine)?){_AFTER}")
#: What stands for north and for east in names that are otherwise alike.
_COUNTERPARTS = [("lat(?:itude)?", "longitude|long|lon|lng"), ("north", "east")]
_GRID = "(?:c|coords?|cent|centroid|point|pt)?"


def latitude_first(first: str, second: str) -> bool:
    """Whether ``first`` names a latitude or y, or ``second`` a longitude or x.

    Examples
    --------
    >>> latitude_first("INTPTLAT", "INTPTLON"), latitude_first("population", "along")
    (True, False)
    """
    for evidence in (_degree_words, _counterparts, _x_and_y):  # so that lon_y is a longitude
        swapped = evidence(first, second)
        if swapped != evidence(second, first):
            return swapped
    return False


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def _degree_words(north: str, east: str) -> bool:
    return _axes(north) == (True, False) or _axes(east) == (False, True)


def _axes(name: str) -> tuple[bool, bool]:
    """Whether a word of the name means latitude, and whether one means longitude."""
    words = _words(name)
    return any(map(_LATITUDE.fullmatch, words)), any(map(_LONGITUDE.fullmatch, words))


def _counterparts(north: str, east: str) -> bool:
    return any(_rests(up, north) & _rests(across, east) for up, across in _COUNTERPARTS)


def _rests(pattern: str, name: str) -> set[tuple[str, str]]:
    """What surrounds each match in the name."""
    name = name.lower()
    return {(name[: found.start()], name[found.end() :]) for found in re.finditer(pattern, name)}


def _x_and_y(north: str, east: str) -> bool:
    return _names_axis(north, "y") and _names_axis(east, "x")


def _names_axis(name: str, letter: str) -> bool:
    return any(re.fullmatch(f"{_GRID}{letter}{_GRID}", word) for word in _words(name))
