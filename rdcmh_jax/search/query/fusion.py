"""Makes one order of the nearest codes, the items whose words match, and the query picture's own file."""

from typing import NamedTuple

import numpy as np

from rdcmh_jax.search.query.matching import Matches
from rdcmh_jax.search.query.measures import Measure
from rdcmh_jax.search.query.snapshot import Codes, locate
from rdcmh_jax.search.scan.nearest import HammingScan
from rdcmh_jax.search.scan.planes import Ranking, best

NEARLY = 0.99
"""How far towards the line of plain matches a name can lift an item. Under 1, codes still order equals."""
PLAIN_SHARE = 0.25
"""For a model with no measured line, it lies this far from the nearest code towards chance."""


class Order(NamedTuple):
    """A search's `rows`, best first, and their `distances`.

    `apart` is the part of a distance that is owed to the code or embedding, and NaN for an item with none.
    `has_words` says which items' own words match. Each is None where it would add nothing.
    """

    rows: np.ndarray
    distances: np.ndarray
    apart: np.ndarray | None = None
    has_words: np.ndarray | None = None

    def take(self, chosen: np.ndarray | slice) -> "Order":
        rows, distances, apart, has_words = self
        return Order(
            rows[chosen],
            distances[chosen],
            None if apart is None else apart[chosen],
            None if has_words is None else has_words[chosen],
        )


def by_codes(measure: Measure, outputs: np.ndarray, nearest: Ranking) -> Order:
    """Orders the scan's candidates by the fine distance. Ties keep the scan's order."""
    places, distances = nearest
    if not measure.refines:
        return Order(measure.codes.rows[places], distances)
    distances = measure.fine(outputs, places)
    return Order(measure.codes.rows[places], distances).take(np.argsort(distances, kind="stable"))


def by_words(codes: Codes, matches: Matches, depth: int, bits: int) -> Order:
    """Orders the matches of a query that has no code, since the model knows none of its words.

    Among equal points, the items whose binary codes are most like the other matches' come first: of all that
    is tagged "plane", the aircraft come before the pilot.
    """
    points = matches.points + matches.shares / 1024  # Names order those with no points.
    rows, distances = best(matches.rows, bits * (points.max() - points), depth)
    places, coded = codes.locate(rows)
    likeness = np.zeros(len(rows))
    if isinstance(codes.scan, HammingScan) and coded.any():
        signs = 2 * np.unpackbits(codes.scan.codes(places[coded]), axis=1).astype(np.int32) - 1
        likeness[coded] = signs @ signs.sum(axis=0)
    order = Order(rows, distances, np.where(coded, np.inf, np.nan), np.ones(len(rows), bool))
    return order.take(np.lexsort((rows, -likeness, distances)))


def with_words(
    measure: Measure,
    outputs: np.ndarray,
    order: Order,
    matches: Matches,
    depth: int,
    weak_score: float | None,
) -> Order:
    """Brings the items whose own words match into `order`, which has the `depth` nearest by code.

    A point for words is worth the whole span of distances, so an item with all the query's words comes
    before any without, and codes decide among equals. A word in a name only lifts its item towards the line
    between plain and weak matches. So does every partial match on an index of embeddings, whose model reads
    all the words itself. Words only ever move an item up.
    """
    span, chance = measure.scale(outputs)
    if measure.is_cosine:
        matches = matches._replace(points=matches.points * matches.has_all)
    else:
        matches = matches._replace(shares=matches.shares * matches.in_name)
    nearest = float(order.distances[0]) if len(order.rows) else chance
    line = nearest + PLAIN_SHARE * (chance - nearest) if weak_score is None else 1 - weak_score
    top = matches.points.max()

    def fused(apart: np.ndarray, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return apart - NEARLY * shares * np.maximum(apart - line, 0) + span * (top - points)

    def measured(rows: np.ndarray, fine: bool) -> np.ndarray:
        places, coded = measure.codes.locate(rows)
        distances = np.full(len(rows), np.nan)
        distances[coded] = (measure.fine if fine else measure.rough)(outputs, places[coded])
        return distances

    listed = matches
    if len(listed.rows) > depth:
        rough = fused(_or(measured(listed.rows, False), chance), listed.points, listed.shares)
        listed = listed.take(best(np.arange(len(rough)), rough, depth)[0])
    others = np.setdiff1d(listed.rows, order.rows, assume_unique=True)
    rows, apart = np.append(order.rows, others), np.append(order.distances, measured(others, True))
    places, has_words = locate(matches.rows, rows)
    distances = fused(
        _or(apart, chance), matches.points[places] * has_words, matches.shares[places] * has_words
    )
    return Order(rows, distances, apart, has_words).take(np.lexsort((rows, distances)))


def with_own_file(measure: Measure, outputs: np.ndarray, order: Order, own: list[int], first: bool) -> Order:
    """Puts the `own` rows, which hold the query's very file, before the items at an equal distance.

    With `first` they go before all. Any nearer item owes its lead to rounding or to the code's error.
    """
    places, coded = measure.codes.locate(np.array(own))
    rows, apart = np.array(own)[coded], measure.fine(outputs, places[coded])
    if not len(rows):
        return order
    rest = order.take(~np.isin(order.rows, rows))
    if first:
        apart = np.full(len(rows), rest.distances.min(initial=apart.min()))
    joined = Order(np.append(rows, rest.rows), np.append(apart, rest.distances))
    return joined.take(np.argsort(joined.distances, kind="stable"))


def _or(distances: np.ndarray, chance: float) -> np.ndarray:
    """Gives an item with no code the distance of chance."""
    return np.where(np.isnan(distances), chance, distances)
