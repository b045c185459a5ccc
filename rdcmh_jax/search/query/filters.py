"""Which items a search may return: those with given labels, whose fields meet given conditions."""

import operator
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from sqlite3 import Connection

import numpy as np

from rdcmh_jax.errors import RdcmhError, did_you_mean, suggest
from rdcmh_jax.unicode import composed

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"""("[^"]+" *|'[^']+' *|[^<>=]+?)(<=|>=|!=|==|=|<|>)(?![<>=])(.+)""", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?", re.ASCII)


@dataclass(frozen=True)
class Condition:
    """A field compared with `value`, as numbers if `numeric` and otherwise as text."""

    field: str
    sign: str
    value: str
    numeric: bool


@dataclass(frozen=True)
class Filter:
    """An item passes if it has all the labels and meets all the conditions."""

    labels: tuple[str, ...] = ()
    conditions: tuple[Condition, ...] = ()


def make_filter(labels: str | Iterable[str] | None, where: str | Iterable[str] | None) -> Filter | None:
    if labels is None and where is None:
        return None
    names, conditions = _listed(labels), _listed(where)
    if not all(isinstance(each, str) for each in conditions) or isinstance(where, dict):
        raise RdcmhError(f"`where` takes conditions such as 'price<50', not {where!r:.80}.")
    wanted = Filter(tuple(map(str, names)), tuple(map(parse_condition, conditions)))
    return wanted if names or conditions else None


def parse_condition(written: str) -> Condition:
    """A value in quotes is text, even if it looks like a number.

    >>> parse_condition("unit price <= 49.90")
    Condition(field='unit price', sign='<=', value='49.90', numeric=True)
    >>> parse_condition("zip='01234'")
    Condition(field='zip', sign='=', value='01234', numeric=False)
    """
    found = _CONDITION.fullmatch(written.strip())
    if not found:
        raise RdcmhError(
            f"`where`: cannot read {written!r:.80}. Write a field, one of < <= > >= = !=, and a value, "
            "such as 'price<50'."
        )
    field, sign, value = found[1].strip(), found[2].replace("==", "="), found[3].strip()
    numeric, quoted = bool(_NUMBER.fullmatch(value)), _unquoted(value) != value
    if sign in _ORDERINGS and not (numeric or quoted or _DATE.fullmatch(value)):
        raise RdcmhError(
            f"`where`: {value!r:.40} is neither a number nor a date such as 2024-05-31. "
            "Give each condition by itself, and put a value in quotes to compare it as text."
        )
    return Condition(_unquoted(field), sign, _unquoted(value), numeric)


class Column:
    """Every item's labels, or its value of one field: `rows[i]` has `values[which[i]]`."""

    def __init__(self, pairs: Iterable[tuple[int, str]]) -> None:
        seen: dict[str, int] = {}
        found = np.fromiter(((row, seen.setdefault(value, len(seen))) for row, value in pairs), "u4, u4")
        self.rows, self.which = found["f0"].copy(), found["f1"].copy()
        self.values = [composed(str(value)) for value in seen]

    @cached_property
    def numbers(self) -> np.ndarray:
        """NaN for a value that is no number."""
        return np.array([float(each) if _NUMBER.fullmatch(each.strip()) else np.nan for each in self.values])

    def having(self, chosen: Iterable[bool] | np.ndarray) -> np.ndarray:
        """The rows that have one of the chosen values."""
        return self.rows[np.asarray(chosen, bool)[self.which]]


class Columns:
    """The labels and fields of one revision of an index, each read at its first use."""

    def __init__(self) -> None:
        self._labels: Column | None = None
        self._fields: dict[str, Column] = {}

    def passing(self, connection: Connection, wanted: Filter) -> tuple[np.ndarray, list[str]]:
        """Whether each row passes, and sentences on what the user may not have meant."""
        (size,) = connection.execute("SELECT coalesce(max(row) + 1, 0) FROM items").fetchone()
        found = [_with_label(self._label_column(connection), label) for label in wanted.labels]
        found += [_meeting(self._field_column(connection, each.field), each) for each in wanted.conditions]
        passes = np.ones(size, bool)
        for rows, _ in found:
            has = np.zeros(size, bool)
            has[rows] = True
            passes &= has
        return passes, [note for _, note in found if note]

    def _label_column(self, connection: Connection) -> Column:
        if self._labels is None:
            self._labels = Column(
                connection.execute("SELECT row, value FROM items, json_each(details, '$.labels')")
            )
        return self._labels

    def _field_column(self, connection: Connection, name: str) -> Column:
        if name not in self._fields:
            fields = "FROM items, json_each(details, '$.fields')"
            stored = name.encode(errors="replace").decode()
            column = Column(connection.execute(f"SELECT row, value {fields} WHERE key = ?", [stored]))
            if not column.values:
                names = [key for (key,) in connection.execute(f"SELECT DISTINCT key {fields}")]
                alike = [key for key in names if _folded(key) == _folded(name)]
                if len(alike) != 1:
                    hint = suggest(name, names) if names else "The index keeps no fields."
                    raise RdcmhError(f"`where`: no item has a field {name!r:.80}. {hint}")
                column = self._field_column(connection, alike[0])
            self._fields[name] = column
        return self._fields[name]


def _with_label(column: Column, label: str) -> tuple[np.ndarray, str]:
    """A label `type=Shoes` also answers to `Shoes`."""
    short = [each.split("=", 1)[-1] for each in column.values]
    chosen = _equal(label, column.values, short)
    note = "" if any(chosen) else f"No item has the label {label!r:.80}. {did_you_mean(label, short)}"
    return column.having(chosen), note.strip()


def _meeting(column: Column, condition: Condition) -> tuple[np.ndarray, str]:
    field, sign, value = condition.field, condition.sign, composed(condition.value)
    note = ""
    if sign in _ORDERINGS:
        compare = _ORDERINGS[sign]
        if condition.numeric:
            chosen, unreadable = compare(column.numbers, float(value)), np.isnan(column.numbers)
        else:
            dated = bool(_DATE.fullmatch(value))
            unreadable = np.array([dated and not _DATE.fullmatch(each) for each in column.values])
            # Only as much of a date as was given is compared, so that <=2024-05 takes in all of May.
            end = len(value) if dated else None
            chosen = np.array([compare(each[:end], value) for each in column.values]) & ~unreadable
        unreadable &= np.array([bool(each.strip()) for each in column.values])
        if unreadable.any():
            count, example = len(column.having(unreadable)), column.values[unreadable.argmax()]
            kind = "number" if condition.numeric else "date"
            note = f"Left out {count:,} item(s) whose {field} is not a {kind}, such as {example!r:.40}."
        return column.having(chosen), note
    if condition.numeric:
        chosen = column.numbers == float(value)
        for place in np.flatnonzero(chosen):  # Long product numbers can round to one float.
            chosen[place] = Decimal(column.values[place]) == Decimal(value)
    else:
        chosen = np.array(_equal(value, column.values))
        if not chosen.any():
            note = f"No item's {field} is {value!r:.80}. {did_you_mean(value, column.values[:2000])}".strip()
    return column.having(chosen if sign == "=" else ~chosen), note


def _equal(wanted: str, *spellings: list[str]) -> list[bool]:
    """Which values are `wanted` in any of their spellings. Case is ignored only if none is as given."""
    for fold in (composed, _folded):
        key = fold(wanted)
        chosen = [key in map(fold, names) for names in zip(*spellings, strict=True)]
        if any(chosen):
            break
    return chosen


def _folded(text: str) -> str:
    return composed(text).casefold()


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _listed(given: str | Iterable[str] | None) -> list[str]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
