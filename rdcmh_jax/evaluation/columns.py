"""The metrics that tables show, each described once, for the terminal, the report and experiments."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rdcmh_jax.errors import RdcmhError, suggest

Result = Mapping[str, Any]


@dataclass(frozen=True)
class Metric:
    """A score that tables show, with its `key` in a result of `metrics.json`.

    `shown_for` holds the kinds of relevance, "label" or "pair", under which it is a column. `meaning` is
    empty where another metric's covers it.
    """

    key: str
    title: str
    shown_for: tuple[str, ...]
    meaning: str = ""

    @property
    def is_own_pair(self) -> bool:
        return self.key.startswith("pair_recall")

    @property
    def cutoffs(self) -> list[int]:
        """The cut-off that the scorer must be given for this metric, if any."""
        name, _, depth = self.key.partition("@")
        return [int(depth)] if depth and name in _TITLES_AT else []

    def value(self, result: Result) -> float | None:
        """Returns the score, or None: own-pair recall belongs to the `unseen` protocol alone."""
        return result.get(self.key)

    def chance(self, result: Result) -> float | None:
        """Returns what a random ranking is expected to score."""
        return result.get("chance", {}).get(self.key)


_TITLES_AT = {"map": "mAP", "ndcg": "NDCG", "precision": "P", "recall": "recall"}
_BOTH = ("label", "pair")
METRICS = {
    metric.key: metric
    for metric in (
        Metric("map", "mAP", _BOTH, "Mean average precision over the whole database."),
        Metric("map_tie_aware", "tie-aware", _BOTH, "The mean of mAP over all orders of the ties."),
        Metric("ndcg@100", "NDCG@100", ("label",), "Of the first 100, with a gain of 2^(shared labels) − 1."),
        Metric("precision@100", "P@100", ("label",), "The share of the first 100 that is relevant."),
        Metric(
            "pair_recall@1",
            "R@1",
            _BOTH,
            "Own-pair recall: R@k is the share of queries whose own pair is in the first k, among the "
            "queries. For a picture with several texts, any of them counts.",
        ),
        Metric("pair_recall@5", "R@5", _BOTH),
        Metric("pair_recall@10", "R@10", _BOTH),
        Metric("pair_recall@100", "R@100", ("pair",)),
    )
}
# The two figures that sum a run up, by kind of relevance. The first is the headline.
HEADLINES = {
    "label": (METRICS["map"], METRICS["ndcg@100"]),
    "pair": (METRICS["pair_recall@10"], METRICS["map"]),
}
PROTOCOL_MEANINGS = {
    "encoded": "The database is coded from the other modality alone. This is the headline.",
    "unified": "A database item has one code from all its modalities. For a training item that is the code "
    "learnt for it, which may reflect its labels.",
    "unseen": "The database is the queries themselves, coded from the other modality. Memorising the "
    "training rows does not help here.",
}
RELEVANCE_MEANINGS = {
    "label": "Sharing at least one label. A query with nothing relevant scores 0.",
    "pair": "Only the query's own pair, as no query has a label.",
}
RANKING_MEANINGS = {
    "hamming": "By Hamming distance, with ties in database order.",
    "inner_product": "By inner product with the quantized item, with ties in database order.",
}


def find_metric(key: str) -> Metric:
    """Returns a metric by its key. Those of the first k results take any k, as in `map@5000`."""
    name, _, depth = key.partition("@")
    if key in METRICS:
        return METRICS[key]
    if name not in _TITLES_AT or not re.fullmatch("[1-9][0-9]{0,10}", depth):
        raise RdcmhError(f"`metric`: there is no metric '{key}'. {suggest(key, [*METRICS, 'map@50'])}")
    return Metric(key, f"{_TITLES_AT[name]}@{depth}", _BOTH if name == "map" else ("label",))


def score_columns(metrics: Mapping[str, Any], cutoffs: Sequence[int] = ()) -> list[Metric]:
    """Returns the columns for a `metrics.json`. Without labels, own-pair recall comes first."""
    relevance = metrics["relevance"]
    columns = [
        metric
        for metric in METRICS.values()
        if relevance in metric.shown_for and any(metric.key in result for result in metrics["results"])
    ]
    columns[2:2] = [find_metric(f"map@{k}") for k in cutoffs]
    return sorted(columns, key=lambda metric: relevance == "pair" and not metric.is_own_pair)


def format_score(value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}"
