"""Reads arrays that are saved as text: a matrix of numbers, an image list, or lines of strings."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rdcmh_jax.data import matrices
from rdcmh_jax.data.images.kinds import PICTURE_SUFFIXES
from rdcmh_jax.data.readers.tables.encoding import decode_text
from rdcmh_jax.errors import RdcmhError

LIST_SUFFIXES = (".txt", ".list", ".dat")
DELIMITED_SUFFIXES = (".csv", ".tsv")
HEAD_BYTES = 2**18
_LIST_LINE = re.compile(
    rf"(.+?(?:{'|'.join(map(re.escape, PICTURE_SUFFIXES))}))((?:\s+-?\d+(?:\.0*)?)*)", re.IGNORECASE
)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)


def is_image_list(path: Path) -> bool:
    """Returns whether a file's first line is a picture's name followed only by numbers."""
    lines = _first_lines(path) if path.suffix.lower() in LIST_SUFFIXES else []
    return bool(lines and _LIST_LINE.fullmatch(lines[0]))


def is_text_matrix(path: Path) -> bool:
    """Returns whether a file starts with lines of numbers, and is no sidecar of a picture."""
    suffix = path.suffix.lower()
    if suffix not in (*LIST_SUFFIXES, *DELIMITED_SUFFIXES):
        return False
    rows = [_cells(line) for line in _first_lines(path) if not line.startswith("#")]
    # A narrow CSV of numbers is more likely a table of ids and classes.
    if len(rows) < 2 or (suffix in DELIMITED_SUFFIXES and len(rows[0]) < 3):
        return False
    return all(_NUMBER.fullmatch(cell) for row in rows for cell in row[:50]) and not any(
        path.with_suffix(picture).exists() for picture in (".jpg", ".jpeg", ".png", ".JPG", ".webp")
    )


def read_text_file(path: Path, encoding: str = "") -> dict[str, Any]:
    """Returns the file's variables. One unnamed array is called ''."""
    if is_text_matrix(path):
        return {"": read_matrix(path)}
    lines = read_lines(path, encoding)
    return _image_list(path, lines) if is_image_list(path) else {"": np.array(lines, object)}


def read_lines(path: Path, encoding: str = "") -> list[str]:
    """Reads a file's lines. A blank one is an item with no text, except at the end."""
    text = decode_text(path.read_bytes(), path, encoding)[0].rstrip()
    return [line.strip() for line in re.split(r"\r\n?|\n", text)]


def read_matrix(path: Path) -> Any:
    """Reads lines of numbers, parted by spaces, tabs or commas, in the smallest type that holds them."""
    lines = _numbered_lines(path)
    first = next(lines, (1, ""))
    cells = _cells(first[1])
    if len(cells) == 1:
        return _column(path, [first, *lines])
    is_header = len(cells) > 2 and cells == [str(column) for column in range(len(cells))]  # as pandas writes
    lines = lines if is_header else itertools.chain([first], lines)
    parts, step = [], max(1, matrices.CHUNK_VALUES // max(1, len(cells)))
    while chunk := list(itertools.islice(lines, step)):
        parts.append(_narrowed(_parse(path, chunk, len(cells))))
    if not parts or not cells:
        raise RdcmhError(f"{path} holds no numbers.")
    return matrices.stack_rows(parts)


def _first_lines(path: Path) -> list[str]:
    """Returns a file's first lines, roughly decoded."""
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError as error:
        raise RdcmhError(f"Cannot read {path}: {error.strerror}.") from error
    # Latin-1 lets any letter stand as some letter, whatever the encoding.
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    lines = re.split(r"[\r\n]+", text.strip(), maxsplit=20)[:20]
    return [line.strip() for line in lines if line.strip()]


def _numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    with path.open("rb") as file:
        is_utf16 = file.read(2) in (b"\xff\xfe", b"\xfe\xff")
    with path.open(encoding="utf-16" if is_utf16 else "utf-8-sig", errors="replace") as text:
        blank = 0
        for number, line in enumerate(text, 1):
            if not (line := line.strip()):
                blank = blank or number
            elif not line.startswith("#"):
                if blank > 1:
                    raise RdcmhError(f"{path}, line {blank}: the line is blank, where a row is expected.")
                blank = 0
                yield number, line


def _cells(line: str) -> list[str]:
    return line.replace(",", " ").split()


def _column(path: Path, lines: list[tuple[int, str]]) -> np.ndarray:
    """Reads one value from each line. Ids with leading zeros or very many digits stay strings."""
    if any(re.fullmatch(r"0\d+|\d{16,}", line) for _, line in lines):
        return np.array([line for _, line in lines], object)
    return _parse(path, lines, 1)[:, 0]


def _parse(path: Path, lines: list[tuple[int, str]], width: int) -> np.ndarray:
    try:
        values = np.loadtxt((line.replace(",", " ") for _, line in lines), ndmin=2, comments=None)
        if values.shape[1] == width:
            return values
    except ValueError:
        pass
    for number, line in lines:
        cells = _cells(line)
        if odd := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            raise RdcmhError(f"{path}, line {number}: '{odd[0][:40]}' is not a number.")
        if len(cells) != width:
            raise RdcmhError(
                f"{path}, line {number}: {len(cells)} numbers, where the first line has {width}."
            )
    raise RdcmhError(f"{path} is not a matrix of numbers.")


def _narrowed(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        for dtype in (np.uint8, np.int16):
            if np.array_equal(narrow := values.astype(dtype), values):
                return narrow
        return values.astype(np.float32)


def _image_list(path: Path, lines: list[str]) -> dict[str, Any]:
    names, labels = [], []
    for number, line in enumerate(lines, 1):
        if not line:
            continue
        if not (match := _LIST_LINE.fullmatch(line)):
            raise RdcmhError(f"{path}, line {number}: expected a picture's name, then its labels as numbers.")
        names.append(match[1].replace("\t", "/"))  # a folder's column, then the file's
        labels.append(np.array(match[2].split(), np.float32))
        if len(labels[-1]) != len(labels[0]):
            raise RdcmhError(
                f"{path}, line {number}: {len(labels[-1])} labels, where the first line has {len(labels[0])}."
            )
    return {"filenames": np.array(names, object), "labels": np.array(labels)}
