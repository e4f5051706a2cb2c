"""What one cell says about time, before the rest of its column settles what is still open."""

import re
from functools import lru_cache
from typing import NamedTuple

from menjax.surveillance._vocabulary import MONTH_NUMBERS, UNITS, fold


class Stamp(NamedTuple):
    """A period, as far as one cell gives it.

    Attributes:
        kind: "date"; "either", a date whose day and month may be the other way round; "week", "month", "quarter",
            "day" or "year"; "pair", a year and its week or month; or "number".
        year: If the cell gives one.
        number: The week, month, quarter or number. For "either", the first of the two.
        day: Of a date. For "either", the second of the two.
        calendar: If the cell names the calendar of its week.
    """

    kind: str
    year: int | None
    number: int
    day: int = 0
    calendar: str | None = None


_CLOCK = re.compile(r"[T ,]+\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AaPp][Mm])? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$")
_NUMERIC_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}"
_RANGE = re.compile(rf"(?<!\d)({_NUMERIC_DATE})\D{{1,8}}({_NUMERIC_DATE})\)?$")
_FILLERS = re.compile(
    r"de|del|of|ke|no|n|nr|st|nd|rd|th|er|o|e|eme|epi\w*|iso|mmwr|"
    r"(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?|(?:lun|mar|mercre|jeu|vendre|same)di|dimanche"
)
_LETTERS = {
    "W": re.compile(rf"w|s|ew|cw|mg|{UNITS['week']}"),
    "M": re.compile(rf"m|{UNITS['month']}"),
    "Q": re.compile(rf"q|t|tw|{UNITS['quarter']}"),
    "D": re.compile(rf"d|j|{UNITS['day']}"),
    "U": re.compile("sunw"),
}
_KINDS = {"W": "week", "U": "week", "M": "month", "Q": "quarter", "D": "day"}


def read_stamp(text: str) -> Stamp | None:
    if len(text) > 60:
        return None
    return _read(_CLOCK.sub("", text) if ":" in text else text)


def is_late_in_utc(text: str) -> bool:
    """Whether a time may be the next day's midnight somewhere to the east."""
    return re.search(r"[T ](?:1[5-9]|2\d):[03]0(?::00(?:\.0+)?)? ?(?:Z|UTC|\+00:?00)$", text) is not None


def split_range(text: str) -> tuple[str, str] | None:
    """The two dates of a text such as "Week 2 2020-01-06 - 2020-01-12"."""
    match = _RANGE.search(text) if len(text) > 16 else None
    return (match[1], match[2]) if match else None


@lru_cache(maxsize=2**16)
def _read(text: str) -> Stamp | None:
    if span := split_range(text):
        return _read(span[0])
    text = fold(text)
    if match := re.fullmatch(r"(\d+)(?:[.,]0+)?\.?|(\d{5})[.,]\d+", text):  # a spreadsheet's date may hold the hour
        return _of_digits(match[1] or match[2])
    if re.fullmatch(r"[12][,. ]\d{3}", text):  # a year that was formatted as any number
        return _of_digits(text[0] + text[2:])
    if re.fullmatch(r"\d(?:\.\d+)?e\+?0?\d", text):
        return _of_digits(f"{float(text):.0f}") if float(text).is_integer() else None
    if not re.fullmatch(r"\w[-\u2013\w ,./'°()*]*", text) or re.fullmatch(r"\d{4}[.,]\d", text):
        return None
    shape, numbers = _shape(text)
    match shape, numbers:
        case "Ynn" | "YNn", [year, month, day]:
            return Stamp("date", year, month, day)
        case "nNY", [day, month, year]:
            return Stamp("date", year, month, day)
        case "NnY", [month, day, year]:
            return Stamp("date", year, month, day)
        case "nNn", [day, month, year]:
            return Stamp("date", century(year), month, day)
        case "Nnn", [month, day, year]:
            return Stamp("date", century(year), month, day)
        case "nnY", [first, second, year]:
            return Stamp("either", year, first, second)
        case "nnn", [first, second, year] if re.fullmatch(r"\d+([-/.])\d+\1\d\d", text):
            return Stamp("either", century(year), first, second)
        case ("YN", [year, month]) | ("NY", [month, year]):
            return Stamp("month", year, month)
        case "Nn", [month, year] if re.search(r"[-/']\d\d$", text):
            return Stamp("month", century(year), month)
        case "nN", [day, month]:
            return Stamp("date", None, month, day)
        case "N", [month]:
            return Stamp("month", None, month)
        case ("Yn", [year, number]) | ("nY", [number, year]):
            return Stamp("pair", year, number)
    if match := re.fullmatch(r"Y([WUMQ])n|([WMQ])Yn", shape):
        letter = match[1] or match[2]
        return Stamp(_KINDS[letter], numbers[0], numbers[1], calendar="mmwr" if letter == "U" else None)
    if re.fullmatch(r"(?:[WMQ]n|n[WQ])Y?|Dn", shape):
        return Stamp(_KINDS[shape.strip("nY")], numbers[1] if "Y" in shape else None, numbers[0])
    return None


def _shape(text: str) -> tuple[str, list[int]]:
    """A letter for each part: Y a year, n a small number, N a month's name, W, M, Q or D a unit, ? anything else."""
    shape, numbers = "", []
    for part in re.findall(r"\d+|[^\W\d_]+", text):
        if part.isdecimal():
            shape += "n" if len(part) <= 2 else "Y" if len(part) == 4 and is_year(int(part)) else "?"
            numbers.append(int(part))
        elif part in MONTH_NUMBERS:
            shape += "N"
            numbers.append(MONTH_NUMBERS[part])
        elif not _FILLERS.fullmatch(part):
            shape += next((letter for letter, pattern in _LETTERS.items() if pattern.fullmatch(part)), "?")
    return shape, numbers


def _of_digits(digits: str) -> Stamp:
    year = int(digits[:4])
    if len(digits) == 8 and is_year(year) and 1 <= int(digits[4:6]) <= 12:
        return Stamp("date", year, int(digits[4:6]), int(digits[6:]))
    if len(digits) == 6 and is_year(year):
        return Stamp("pair", year, int(digits[4:]))
    return Stamp("number", None, int(digits))


def is_year(number: int) -> bool:
    return 1800 <= number < 2200


def century(year: int) -> int:
    """A year of two digits, in full."""
    return year + (2000 if year < 69 else 1900)  # as POSIX has it
