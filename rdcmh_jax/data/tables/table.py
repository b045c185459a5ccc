"""A table of any format, as named columns of trimmed text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rdcmh_jax.errors import RdcmhError, suggest

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "\\N", "[]"})
_INVISIBLE = re.compile("[\ufeff\u200b\x00\x1a]")


@dataclass
class Table:
    """`places` says where each row is, for messages. `embedded` holds the columns of encoded pictures."""

    path: Path
    columns: dict[str, list[str]]
    places: list[str]
    embedded: dict[str, list[bytes | None]] = field(default_factory=dict)
    skipped: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.places)

    def find(self, name: str, flag: str) -> str:
        """The column that a user means, whatever its case and spacing."""
        if name in self.columns:
            return name
        found = [column for column in self.columns if fold_name(column) == fold_name(name)]
        if len(found) > 1:
            raise RdcmhError(f"{flag}: '{name}' could be {quoted(found)} in {self.path}. Spell it exactly.")
        if not found:
            raise RdcmhError(f"{flag}: {self.path} has no column '{name}'. {suggest(name, self.columns)}")
        if f"{found[0]} (2)" in self.columns:
            self.notes.append(f"Two columns are called '{found[0]}'. The first is used.")
        return found[0]

    def named(self, names: Iterable[str]) -> list[str]:
        """The columns that have one of these folded names."""
        return [column for column in self.columns if fold_name(column) in names]


def clean(cell: str) -> str:
    return cell.strip() if cell.isascii() and cell.isprintable() else _clean_unusual(cell)


def _clean_unusual(cell: str) -> str:
    cell = _INVISIBLE.sub("", cell).replace("\xa0", " ").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", cell).strip()


def fold_name(name: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", clean(name)).casefold())


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with ' (2)', ' (3)' and so on after those that came before."""
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        unique = name
        while unique in seen:
            seen[name] += 1
            unique = f"{name} ({seen[name]})"
        seen[unique] = 1
        result.append(unique)
    return result


def sample(cells: Sequence[str]) -> list[str]:
    """Up to about a thousand evenly spaced cells that hold something."""
    return [cell for cell in cells[:: max(1, len(cells) // 1000)] if cell not in MISSING]


def is_prose(cells: Sequence[str]) -> bool:
    """Whether a column holds free text: several words a cell, and few repeats."""
    filled = sample(cells)
    words = sum(len(re.findall(r"(?:^|\s)[^\W\d]|[\u3040-\u9fff]{2}", cell)) for cell in filled)
    return bool(filled) and words >= 2 * len(filled) and len(set(filled)) > len(filled) / 4


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)
