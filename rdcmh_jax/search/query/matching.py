"""How well each item's own words match a typed query."""

import itertools
import math
from collections.abc import Iterable
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from rdcmh_jax.search.query.english import ARTICLES, STOP_WORDS, number_forms, spellings
from rdcmh_jax.search.store.words import bounded, parts_of, unstemmed

MAX_WORDS = 64
MAX_PHRASES = 16
OUTSIDE_THE_TEXT = 0.5
"""What a word counts for when it is only in an item's id, labels or fields."""
SOME_WORDS = 0.5
"""The factor for an item that lacks a word. At 1, "red bag" finds an orange bag before a red handbag."""


class Matches(NamedTuple):
    """The `rows` that have any word of the query, ascending, and the words that no item has."""

    rows: np.ndarray
    scores: np.ndarray
    absent: list[str]


def match(connection: Connection, text: str, items: int) -> Matches:
    """Scores from 0 to 4.5, among `items` items.

    Up to 1 is the share of the query's words that an item has, rarer words weighing more, and halved if it
    lacks one that others have. Each of these adds 1: its text has all the words; a whole part of its text is
    the query; that part is the first.
    A half is added if the words are as typed, singular or plural, and do not merely share their stems.
    """
    parts = parts_of(text)
    typed = list(dict.fromkeys(word for part in parts for word in part))
    words = ([word for word in typed if word not in STOP_WORDS] or typed)[:MAX_WORDS]
    if not words:
        return Matches(np.zeros(0, np.int64), np.zeros(0), [])
    expressions = [_any_of(number_forms(word)) for word in words]
    anywhere = [_rows(connection, expression) for expression in expressions]
    size = max((found[-1] + 1 for found in anywhere if len(found)), default=0)
    weights = [math.log(1 + items / max(len(found), 1)) for found in anywhere]
    scores, (in_text, in_any) = np.zeros(size, np.float32), np.zeros((2, size), np.uint8)
    for expression, found, weight in zip(expressions, anywhere, weights, strict=True):
        if len(found):
            share, own = weight / sum(weights), _rows(connection, f"text : {expression}")
            scores[found] += share * OUTSIDE_THE_TEXT
            scores[own] += share * (1 - OUTSIDE_THE_TEXT)
            in_text[own] += 1
            in_any[found] += 1
    scores[in_any < sum(len(found) > 0 for found in anywhere)] *= SOME_WORDS
    complete = np.flatnonzero(in_text == len(words))
    scores[complete] = 2
    if len(complete):
        as_typed = " AND ".join(_any_of(map(unstemmed, spellings(word))) for word in words)
        scores[np.intersect1d(_rows(connection, as_typed), complete, assume_unique=True)] += 0.5
    if len(complete) and sum(map(len, parts)) <= MAX_WORDS:
        phrases = _phrases(parts)
        for anchor in ("", "^"):
            named = _rows(connection, f"text : {_any_of(phrases, anchor)}")
            scores[np.intersect1d(named, complete, assume_unique=True)] += 1
    rows = np.flatnonzero(scores > 0)
    absent = [word for word, found in zip(words, anywhere, strict=True) if not len(found)]
    return Matches(rows, scores[rows].astype(np.float64), absent)


def _phrases(parts: list[list[str]]) -> list[str]:
    """The query as a text's whole parts: with and without its article, and with each word's other number."""
    readings = [parts]
    if parts[0][0] in ARTICLES and len(parts[0]) > 1:
        readings.append([parts[0][1:], *parts[1:]])
    phrases = []
    for reading in readings:
        words = bounded(reading).split(" ")
        others = (
            " ".join([*words[:place], form, *words[place + 1 :]])
            for place, word in enumerate(words)
            for form in number_forms(word)[1:]
        )
        phrases += [" ".join(words), *itertools.islice(others, MAX_PHRASES)]
    return phrases


def _any_of(phrases: Iterable[str], anchor: str = "") -> str:
    """Inside double quotes FTS5 reads no syntax, so whatever was typed stays words."""
    quoted = (phrase.replace('"', '""') for phrase in phrases)
    return "(" + " OR ".join(f'{anchor}"{phrase}"' for phrase in quoted) + ")"


def _rows(connection: Connection, expression: str) -> np.ndarray:
    # One string crosses into Python many times faster than a tuple a row.
    query = "SELECT group_concat(rowid) FROM words WHERE words MATCH ?"
    (listed,) = connection.execute(query, [expression]).fetchone()
    return np.sort(np.fromstring(listed or "", np.int64, sep=","), kind="stable")
