"""Reads dates that start with the year, whole or in part, as numbers that sort like them."""

import re
from typing import NamedTuple

_DATE = re.compile(
    r"(\d{4})(?:([-/.:])(\d\d?)(?:\2(\d\d?)(?:[T ]+(\d\d?)(?::(\d\d)(?::(\d\d))?)?)?(?!\d).*)?)?", re.ASCII
)
_LIMITS = ((0, 9999), (1, 12), (1, 31), (0, 24), (0, 59), (0, 60))


class Period(NamedTuple):
    """The first and the last moment of a year, month, day or time, as the digits YYYYMMDDhhmmss."""

    first: int
    last: int


def read_date(text: str) -> Period | None:
    """Returns the period that a date covers. A time zone is ignored.

    >>> read_date("2024-06")
    Period(first=20240601000000, last=20240631245960)
    >>> read_date("2024.5"), read_date("2024-13")
    (None, None)
    """
    found = _DATE.fullmatch(text.strip())
    if not found or (found[2] in (".", ":") and not found[4]):
        return None
    first = last = 0
    for part, (least, most) in zip(found.group(1, 3, 4, 5, 6, 7), _LIMITS, strict=True):
        if part and not least <= int(part) <= most:
            return None
        first, last = 100 * first + int(part or least), 100 * last + int(part or most)
    return Period(first, last)


def is_date(text: str) -> bool:
    """Says whether a text is a date with at least a month, since four digits alone may be any number."""
    return len(text.strip()) > 4 and read_date(text) is not None
