"""Reads one cell as a number, a floor or a point. An empty cell is NaN; an unreadable one is a ValueError."""

import math
import re

Row = tuple[int, list[str]]  # line number, cells

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "—", "?"}
_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
# A space or an apostrophe between digits only ever groups them in threes. 12'6 and "1 5" are no numbers.
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '])\d{3}(\1\d{3})*([.,]\d+)?")
_SPACE_AFTER_SIGN = re.compile(r"^([-+]) +")
_ADDRESS = re.compile(r"([0-9a-f]{2}[:-]){5}[0-9a-f]{2}|(?=.*[a-f])[0-9a-f]{12}", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_GROUPED = re.compile(
    r"""[-+]?[1-9]\d{0,2} (?P<mark>[.,])\d{3}
        (?P<more_groups>(?P=mark)\d{3})*
        (?P<fraction>(?!(?P=mark))[.,]\d+)?""",
    re.VERBOSE,
)
_FORMULA = re.compile(r"'*\s*[-+=@]")
_GROUND_FLOOR = re.compile(r"g|gf|ground( floor)?")
_BASEMENT = re.compile(r"(?:b|basement)[ _]?(\d)")
_NAMED_FLOOR = re.compile(r"(?:f|l|fl|floor|level)?[ _]?(-?\d{1,3})(?:st|nd|rd|th)?[ _]?(?:f|floor)?")
_GRID_CELL = re.compile(r"([a-z])[ _-]?(\d{1,3})")


def is_missing(cell: str) -> bool:
    """Return whether the cell is empty, or holds a usual word for no value."""
    return cell.strip().casefold() in _MISSING


def read_number(cell: str, comma_delimited: bool, suffix: str = "") -> float:
    """Return a number with a decimal point or comma, any thousands marks, and perhaps a unit as its `suffix`."""
    # A spreadsheet marks a number as text with a leading apostrophe.
    text = cell.casefold().translate(_PLAIN).strip().removeprefix("'")
    if text in _MISSING:
        return math.nan
    text = _SPACE_AFTER_SIGN.sub(r"\1", text.removesuffix(suffix).rstrip())
    # Remove the thousands marks: spaces or apostrophes, as in "1 250", or else points or commas.
    if spaced := _SPACED.fullmatch(text):
        text = text.replace(spaced[1], "").replace(",", ".")
    elif grouped := _GROUPED.fullmatch(text):
        # A mark surely groups thousands only if another mark follows it, as in "1,250,000" or "1,250.5".
        if grouped["more_groups"] or grouped["fraction"]:
            text = text.replace(grouped["mark"], "")
        elif grouped["mark"] == "," and comma_delimited:
            raise ValueError("may have a decimal comma or a thousands comma. Write it with a decimal point")
    text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text) or math.isinf(float(text)):
        raise ValueError("is not a number. Correct it")
    return float(text)


def read_floor(cell: str) -> float:
    """Return the floor that a number or a name gives: G is 0, B1 is -1, and F2, 2F and "2nd floor" are 2."""
    text = cell.strip().casefold()
    if _GROUND_FLOOR.fullmatch(text):
        return 0.0
    if basement := _BASEMENT.fullmatch(text):
        return -float(basement[1])
    if named := _NAMED_FLOOR.fullmatch(text):
        return float(named[1])
    return read_number(cell, comma_delimited=False)


def read_point(cell: str) -> tuple[float, float]:
    """Return both coordinates from one cell, such as "(1.5, 2)". The grid cell "C07" is x = 3 and y = 7."""
    text = cell.strip().casefold()
    if text in _MISSING:
        return math.nan, math.nan
    if grid_cell := _GRID_CELL.fullmatch(text):
        return ord(grid_cell[1]) - ord("a") + 1.0, float(grid_cell[2])
    inside = text.removeprefix("point").strip("()[] ")
    parts = inside.split(";") if ";" in inside else re.split(r"\s*[,\s]\s*", inside)
    if len(parts) != 2:
        raise ValueError("is neither two numbers nor a grid cell such as C07. Correct it")
    return read_number(parts[0], comma_delimited=False), read_number(parts[1], comma_delimited=False)


def is_address(cell: str) -> bool:
    """Return whether the cell holds a MAC address."""
    return bool(_ADDRESS.fullmatch(cell.strip()))


def is_grid_cell(cell: str) -> bool:
    """Return whether the cell is a letter and a number, such as C07."""
    return bool(_GRID_CELL.fullmatch(cell.strip().casefold()))


def as_spreadsheet_text(name: str) -> str:
    """Return the name, with a leading apostrophe if a spreadsheet would run it as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_spreadsheet_text(cell: str) -> str:
    """Return the cell without the leading apostrophe that `as_spreadsheet_text` may have added."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
