"""Scores how well each item's own words match a typed query.

An item earns points for the query's words, and one point outweighs any difference between codes:

    up to 1  some of the words; rare ones count for more, and those in labels or fields for half
    0.75     the query as a whole part of a label or field, between commas; as its first part, 1
    2        all the words in the text
    + 0.5    the words as typed, in the singular or plural: "striped", and not "stripes"
    + 1      the query as a whole part of the text, between commas or lines; as its first part, + 2
"""

import functools
import itertools
from collections.abc import Collection, Iterable
from enum import IntEnum
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from rdcmh_jax.search.query.words.english import ARTICLES, STOP_WORDS, number_forms, spellings
from rdcmh_jax.search.store import terms
from rdcmh_jax.search.store.words import look_up

MAX_WORDS = 64
MAX_PHRASES = 16
MANY_MATCHES = 20_000
"""Above this, only the items with the most and rarest words are scored, and those near the query by code."""
_SAMPLE_STEP = 53
SOME_WORDS = 0.5
"""The factor for an item that lacks a word. At 1, "red bag" finds an orange bag before a red handbag."""


class Level(IntEnum):
    """Where an item has a word."""

    NOWHERE = 0
    NAME = 1
    FIELD = 2
    TEXT = 3
    AS_TYPED = 4


_POINTS = np.array([0, 0, 0.5, 1, 1])
"""What a word counts for at each level."""
_COMPLETE_POINTS = np.array([0, 0, 0, 2, 2.5])
"""The points of an item that has every word at a level, or a higher one."""
_WHOLE_PARTS = (terms.LATER_FIELD_PART, terms.FIRST_FIELD_PART, terms.LATER_PART, terms.FIRST_PART)
_LEAST_POINTS, _ADDED_POINTS = np.array([0, 0.75, 1, 0, 0]), np.array([0, 0, 0, 1, 2])
"""The least and the added points for each of those tags. The first is for a query that is no whole part."""


class Matches(NamedTuple):
    """The `rows` that have a word of the query, ascending.

    `points`, from 0 to 4.5, are for words in an item's text, labels and fields. `shares`, from 0 to 1, also
    count those in its id and file name. `has_all` is true for an item that has every word, names aside,
    and `in_name` for one that has a word in a name only. `named` is the share of the query that names the
    item's folder, camera or place.
    """

    rows: np.ndarray
    points: np.ndarray
    shares: np.ndarray
    has_all: np.ndarray
    in_name: np.ndarray
    named: np.ndarray

    @property
    def is_sure(self) -> np.ndarray:
        """Whether an item's words or names account for the whole query."""
        return self.has_all | (np.maximum(self.shares, self.named) > 0.999)


class Word(NamedTuple):
    """A word of the query, with its `Level` in every row, and the number of items that have it."""

    levels: np.ndarray
    items: int


class Scope(NamedTuple):
    """Limits the matches to the `allowed` rows. They must include the `nearest` and the best `enough`."""

    allowed: np.ndarray | None
    nearest: np.ndarray
    enough: int


class Matcher:
    """Looks typed queries up in the table of words of `items` items, whose rows are under `size`."""

    def __init__(self, connection: Connection, items: int, size: int) -> None:
        self._connection, self._items, self._size = connection, items, size
        self._stems: dict[str, str] = {}

    def match(self, text: str, unknown: Collection[str], scope: Scope) -> tuple[Matches | None, list[str]]:
        """Returns the matches, if there are any, and the words that were ignored.

        A word is ignored, as if it had not been typed, if it is `unknown` to the model and no item has it.
        """
        phrase = [word for part in terms.parts_of(terms.without_suffix(text.strip())) for word in part]
        typed = list(dict.fromkeys(phrase))
        words, ignored = self._words([word for word in typed if word not in STOP_WORDS], set(unknown))
        if not words:
            words, more = self._words([word for word in typed if word in STOP_WORDS], set(unknown))
            ignored += more
        if not any(word.items for word in words.values()):
            return None, ignored
        dropped = set(ignored)
        phrase = [word for word in phrase if word not in dropped]
        names_lead = any(word in unknown or _is_code(word) for word in words)
        matches = self._scored(list(words.values()), phrase, scope, names_lead)
        return matches if len(matches.rows) else None, ignored

    def having(self, phrases: Iterable[str], level: Level = Level.TEXT) -> np.ndarray:
        """Returns whether each row has all the words of one of the phrases, at this level or a higher one."""
        found = np.zeros(self._size, bool)
        for part in (part for phrase in phrases for part in terms.parts_of(phrase)):
            if words := self._words([word for word in part if word not in STOP_WORDS], ())[0]:
                found |= _least(words.values()) >= level.value
        return found

    def _with_stems(self, words: Iterable[str]) -> dict[str, str]:
        if new := set(words) - self._stems.keys():
            self._stems |= terms.stems_of(new)
        return self._stems

    def _words(self, typed: list[str], unknown: Collection[str]) -> tuple[dict[str, Word], list[str]]:
        words: dict[str, Word] = {}
        ignored = []
        stems = self._with_stems(form for word in typed for form in number_forms(word))
        for word in typed:
            if len(words) == MAX_WORDS:
                break
            found = look_up(self._connection, [stems[form] for form in number_forms(word)], self._size)
            if not found and word in unknown:
                ignored.append(word)
                continue
            levels, as_typed = np.zeros(self._size, np.uint8), spellings(word)
            for level, tag in sorted((_level(tag, as_typed), tag) for tag in found):
                levels[found[tag]] = level
            words[word] = Word(levels, int(np.count_nonzero(levels)))
        return words, ignored

    def _scored(self, words: list[Word], phrase: list[str], scope: Scope, names_lead: bool) -> Matches:
        """Gives each item its points, which the top of this file lists.

        `names_lead` is for a query that no picture can plainly show, as it has a number or a word that the
        model lacks. An item with all its words then gets points for those in its name too.
        """
        least = _least(words)
        complete = _among(least >= Level.TEXT.value, scope.allowed)
        if np.count_nonzero(complete) >= scope.enough:  # They all come before any other.
            rows = np.flatnonzero(complete)
            least, shares, in_name = least.take(rows), np.ones(len(rows)), np.zeros(len(rows), bool)
            points = _COMPLETE_POINTS.take(least)
        else:
            weights = np.log1p(self._items / np.maximum([word.items for word in words], 1))
            weights /= weights.sum()
            rows = _leading_rows(words, weights, scope)
            points, shares, in_name = _partial_points(words, weights, rows)
            least = least.take(rows)
            points = np.maximum(points, _COMPLETE_POINTS.take(least))
            if names_lead:
                points[least == Level.NAME.value] += 0.5
        has_all = least >= (Level.NAME if names_lead else Level.FIELD).value
        if has_all.any() and len(phrase) <= terms.MAX_PART_WORDS:
            marks = self._whole_parts(phrase).take(rows)
            whole = np.flatnonzero(has_all & (marks > 0))
            points[whole] = np.maximum(
                points[whole] + _ADDED_POINTS[marks[whole]], _LEAST_POINTS[marks[whole]]
            )
        return Matches(rows, points, shares, has_all, in_name, np.zeros(len(rows)))

    def _whole_parts(self, phrase: list[str]) -> np.ndarray:
        """Marks the rows that have the phrase as a whole part, by its tag's number in `_WHOLE_PARTS`."""
        phrases = _phrases(phrase)
        stems = self._with_stems(word for each in phrases for word in each)
        found = look_up(self._connection, [terms.key_of(each, stems) for each in phrases], self._size)
        marks = np.zeros(self._size, np.uint8)
        for mark, tag in enumerate(_WHOLE_PARTS, start=1):
            if tag in found:
                marks[found[tag]] = mark
        return marks


def _level(tag: str, as_typed: list[str]) -> Level:
    if tag in (terms.IN_NAME, terms.IN_FIELD):
        return Level.NAME if tag == terms.IN_NAME else Level.FIELD
    return Level.AS_TYPED if tag in as_typed else Level.TEXT


def _least(words: Iterable[Word]) -> np.ndarray:
    return functools.reduce(np.minimum, [word.levels for word in words])


def _among(values: np.ndarray, allowed: np.ndarray | None) -> np.ndarray:
    return values if allowed is None else values * allowed


def _leading_rows(words: list[Word], weights: np.ndarray, scope: Scope) -> np.ndarray:
    """Returns the rows that have any word. Of very many, it leaves out those with only the commonest."""
    many = max(MANY_MATCHES, 10 * scope.enough)
    if sum(word.items for word in words) <= many:
        levels = functools.reduce(np.maximum, [word.levels for word in words])
        return np.flatnonzero(_among(levels > 0, scope.allowed))
    totals = np.zeros(len(words[0].levels), np.uint8)
    for word, weight in zip(words, weights, strict=True):
        totals += (word.levels > 0).view(np.uint8) * np.uint8(1 + weight * (255 - MAX_WORDS))
    totals = _among(totals, scope.allowed)
    if np.count_nonzero(totals) > many:
        sample = np.sort(totals[::_SAMPLE_STEP], kind="stable")
        leading = totals >= max(sample[-1 - 5 * scope.enough // _SAMPLE_STEP], 1)
        if np.count_nonzero(leading) >= scope.enough:
            leading[scope.nearest] = totals[scope.nearest] > 0
            return np.flatnonzero(leading)
    return np.flatnonzero(totals > 0)


def _partial_points(words: list[Word], weights: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Returns the rows' `points`, `shares` and `in_name`, for words whose `weights` add up to 1."""
    (points, shares), (lacks, in_name) = np.zeros((2, len(rows))), np.zeros((2, len(rows)), bool)
    for word, weight in zip(words, weights, strict=True):
        if word.items:
            levels = word.levels.take(rows)
            points += (weight * _POINTS).take(levels)
            shares += weight * (levels > 0)
            lacks |= levels == 0
            in_name |= levels == Level.NAME.value
    factors = np.where(lacks, SOME_WORDS, 1)
    return points * factors, shares * factors, in_name


def _is_code(word: str) -> bool:
    return len(word) > 2 and any(map(str.isdigit, word))


def _phrases(part: list[str]) -> list[tuple[str, ...]]:
    """Returns a part with and without its article, and with each of its words in the other number."""
    phrases = []
    for words in (part, part[1:]) if part[0] in ARTICLES and len(part) > 1 else (part,):
        others = (
            (*words[:place], form, *words[place + 1 :])
            for place, word in enumerate(words)
            for form in number_forms(word)[1:]
        )
        phrases += [tuple(words), *itertools.islice(others, MAX_PHRASES)]
    return phrases
