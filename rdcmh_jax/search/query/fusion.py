"""One ranking from two: the codes nearest a typed query, and the items whose own words match it."""

from typing import NamedTuple

import numpy as np

from rdcmh_jax.search.query.matching import Matches
from rdcmh_jax.search.query.snapshot import Codes
from rdcmh_jax.search.scan.nearest import RERANKED
from rdcmh_jax.search.scan.planes import Ranking, best


class Found(NamedTuple):
    """A search's rows, best first, with what a hit says of each. `coded` is false where no code was read."""

    rows: list[int]
    distances: list[float]
    hamming: list[int | None]
    found_by: list[str]
    coded: list[bool]


NOTHING = Found([], [], [], [], [])


def by_codes(codes: Codes, outputs: np.ndarray, ranking: Ranking) -> Found:
    places, distances = ranking
    plain = distances if distances.dtype.kind == "i" else codes.scan.hamming(outputs, places)
    count = len(places)
    hamming = [None] * count if plain is None else plain.tolist()
    return Found(codes.rows[places].tolist(), distances.tolist(), hamming, ["codes"] * count, [True] * count)


def by_words(codes: Codes, matches: Matches, k: int, bits: int) -> Found:
    """For a query that has no code, since the model knows none of its words."""
    rows, distances = best(matches.rows, bits * (matches.scores.max() - matches.scores), k)
    coded = locate(codes.rows, rows)[1].tolist()
    return Found(rows.tolist(), distances.tolist(), [None] * len(rows), ["words"] * len(rows), coded)


def fuse(
    codes: Codes, outputs: np.ndarray, ranking: Ranking, matches: Matches, k: int, *, weighted: bool
) -> Found:
    """Adds to an item's code distance what its words lack against the best match, of which there is one.

    A whole point of the words' score is worth the whole range of code distances. So an item with all the
    query's words comes before any without, and codes decide among equals. Words only ever move an item up,
    so an item without them can only come from `ranking`, the `k` nearest codes.
    """
    least, greatest = codes.scan.extremes(outputs)
    unit, top = greatest - least, matches.scores.max()

    def code_distances(rows: np.ndarray, weighted: bool) -> np.ndarray:
        places, coded = locate(codes.rows, rows)
        distances = np.full(len(rows), (least + greatest) / 2)  # An item with no code is as far as chance.
        distances[coded] = codes.scan.distances(outputs, places[coded], weighted=weighted)
        return distances

    matched = matches.rows
    if len(matched) > max(k, RERANKED):
        rough = code_distances(matched, False) + unit * (top - matches.scores)
        matched, _ = best(matched, rough, max(k, RERANKED))
    rows = np.union1d(matched, codes.rows[ranking[0]])
    among_matches, has_words = locate(matches.rows, rows)
    scores = np.where(has_words, matches.scores[among_matches], 0)
    apart = code_distances(rows, weighted)
    chosen, distances = best(np.arange(len(rows)), apart + unit * (top - scores), k)

    places, coded = locate(codes.rows, rows[chosen])
    near = coded & (apart[chosen] <= ranking[1].max(initial=least))
    found_by = np.where(has_words[chosen], np.where(near, "both", "words"), "codes")
    hamming = np.full(len(chosen), None)
    hamming[coded] = codes.scan.hamming(outputs, places[coded])
    return Found(
        rows[chosen].tolist(), distances.tolist(), hamming.tolist(), found_by.tolist(), coded.tolist()
    )


def locate(ascending: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of each of `rows` in `ascending`, and whether it is there at all."""
    if not len(ascending):
        return np.zeros(len(rows), np.int64), np.zeros(len(rows), bool)
    # With another dtype, NumPy would convert the whole of `ascending`.
    places = np.minimum(np.searchsorted(ascending, rows.astype(ascending.dtype)), len(ascending) - 1)
    return places, ascending[places] == rows
