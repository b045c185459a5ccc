"""`report.html`: one run's scores, curves and settings."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rdcmh_jax.evaluation import columns
from rdcmh_jax.evaluation.codes import Codes
from rdcmh_jax.evaluation.items import first_rows
from rdcmh_jax.evaluation.notes import score_notes
from rdcmh_jax.evaluation.retrieval import CUTOFFS, PAIR_CUTOFFS
from rdcmh_jax.reports import plots
from rdcmh_jax.reports.page import Html, write_template


def write_report(
    path: Path | str,
    *,
    title: str,
    config: Mapping[str, Any],
    metrics: Mapping[str, Any],
    codes: Codes,
    history: Mapping[str, Sequence[float]],
    warnings: Sequence[str],
) -> None:
    """Writes the page. `history` has "step", "loss" and each term, or nothing for a closed-form method."""
    curve, curves = _curves(metrics)
    write_template(
        path,
        "report.html",
        title=title,
        metrics=metrics,
        sizes=_sizes(codes),
        counts=_counts(metrics),
        warnings=warnings,
        columns=columns.score_columns(metrics),
        headline=columns.HEADLINES[metrics["relevance"]][0],
        notes=score_notes(metrics),
        meanings=_meanings(metrics),
        losses=_losses(history),
        curve=curve,
        curves=curves,
        usage=plots.USAGES[metrics["ranking"]],
        usage_plot=plots.usage_plot(codes),
        settings=list(_flatten(config)),
        direction=plots.direction,
        format_score=columns.format_score,
    )


def _sizes(codes: Codes) -> Iterator[str]:
    for name, labels, groups in (
        ("queries", codes.query_labels, codes.query_groups),
        ("database items", codes.database_labels, codes.database_groups),
    ):
        pictures = "" if groups is None else f" of {len(first_rows(groups)[0]):,} pictures"
        yield f"{len(labels):,} {name}{pictures}"


def _counts(metrics: Mapping[str, Any]) -> list[str]:
    """Returns a sentence for each protocol's sizes, or for each direction's where those differ."""
    directions: dict[tuple[str, str], list[str]] = {}
    for result in metrics["results"]:
        sizes = f"{result['queries']:,} queries search {result['database_items']:,} items"
        if lost := result["queries_without_relevant"]:
            sizes += f", and {lost:,} of the queries have nothing relevant"
        directions.setdefault((result["protocol"], sizes), []).append(plots.direction(result))
    protocols = [protocol for protocol, _ in directions]
    return [
        ", ".join([protocol, *own * (protocols.count(protocol) > 1)]) + f": {sizes}."
        for (protocol, sizes), own in directions.items()
    ]


def _meanings(metrics: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for protocol in dict.fromkeys(result["protocol"] for result in metrics["results"]):
        yield protocol, columns.PROTOCOL_MEANINGS[protocol]
    yield "Ranking", columns.RANKING_MEANINGS[metrics["ranking"]]
    yield "Relevant", columns.RELEVANCE_MEANINGS[metrics["relevance"]]
    yield from ((metric.title, metric.meaning) for metric in columns.score_columns(metrics) if metric.meaning)


def _losses(history: Mapping[str, Sequence[float]]) -> list[tuple[str, Html]]:
    """Returns a plot for the loss and one for each term. On shared axes, one would hide another."""
    names = [name for name in history if name != "step" and len(history[name])]
    return [(name, plots.loss_plot(history["step"], history[name])) for name in names]


def _curves(metrics: Mapping[str, Any]) -> tuple[str, list[tuple[str, Html]]]:
    """Returns what is drawn, and a plot for each protocol."""
    by_protocol: dict[str, list[Mapping[str, Any]]] = {}
    for result in metrics["results"]:
        by_protocol.setdefault(result["protocol"], []).append(result)
    by_pairs = metrics["relevance"] == "pair"
    if not by_pairs and all("curves" in result for result in metrics["results"]):
        return "radius", [
            (name, plots.precision_recall_plot(results)) for name, results in by_protocol.items()
        ]
    metric, cutoffs = ("pair_recall", PAIR_CUTOFFS) if by_pairs else ("precision", CUTOFFS)
    return metric, [(name, plots.top_plot(results, metric, cutoffs)) for name, results in by_protocol.items()]


def _flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False, default=str)
