"""Delimited text as rows of cells, with the delimiter worked out."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from rdcmh_jax.data.images.pictures import is_picture_name
from rdcmh_jax.errors import RdcmhError

Row = tuple[int, list[str]]  # the line it starts on, and its cells
_DELIMITERS = "\t,;|"


def split_rows(text: str, path: Path) -> tuple[list[Row], str]:
    """The rows, and the delimiter."""
    lines = io.StringIO(text, newline="").readlines()
    padded = bool(re.search('[,;|] +"', text))
    if declared := re.match(r'"?sep=(.)"?\s*$', lines[0] if lines else "", re.IGNORECASE):
        lines[0], delimiter = "\n", declared[1]
    elif not (delimiter := _mark_after_picture(lines)):
        delimiter = max(_DELIMITERS, key=lambda each: _regularity(lines, each, padded, path))
        if not _regularity(lines, delimiter, padded, path)[0]:
            delimiter = "\t"  # one column, whose commas are part of the text
    return list(_parse(lines, delimiter, padded, path)), delimiter


def _mark_after_picture(lines: list[str]) -> str:
    """In lines of a picture's name and a caption, the caption's commas can be as regular as the delimiter."""
    starts = [re.match(r"([^\t,;|]+)([\t,;|])", line) for line in lines[:200] if line.strip()]
    marks = {each[2] if each and is_picture_name(each[1].strip()) else "" for each in starts}
    return marks.pop() if len(marks) == 1 else ""


def _regularity(lines: list[str], delimiter: str, padded: bool, path: Path) -> tuple[float, int]:
    """How well the first rows agree on a number of cells above one, and that number."""
    rows = itertools.islice(_parse(lines, delimiter, padded, path), 200)
    widths = [len(cells) for _, cells in rows if any(cell.strip() for cell in cells)]
    several = [width for width in widths if width > 1]
    if len(several) < len(widths) / 2 or not several:
        return 0.0, 0
    width, count = Counter(several).most_common(1)[0]
    # A separator inside one column's cells is as regular as the delimiter, but the header lacks it.
    return (count + 0.5 * (widths[0] > 1)) / len(widths), width


def _parse(lines: list[str], delimiter: str, padded: bool, path: Path) -> Iterator[Row]:
    """Strict CSV, but a line with a stray quote is taken literally, so that it swallows no other line."""
    start = 0
    while start < len(lines):
        first = start
        rest = (lines[number] for number in range(first, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=padded, strict=True)
        try:
            for cells in reader:
                yield start + 1, cells
                start = first + reader.line_num
        except csv.Error:
            yield start + 1, _parse_loosely(lines[start], delimiter, f"{path}, line {start + 1}")
            start += 1


def _parse_loosely(line: str, delimiter: str, place: str) -> list[str]:
    mark = re.escape(delimiter)
    cells = []
    for inside, bare in re.findall(
        f'(?: *"((?:[^"]|"")*+)" *|([^{mark}]*)){mark}', line.rstrip("\r\n") + delimiter
    ):
        cells.append(bare or inside.replace('""', '"'))
    if max(map(len, cells)) > csv.field_size_limit():
        raise RdcmhError(f"{place}: a cell is over the limit of {csv.field_size_limit():,} characters.")
    return cells
