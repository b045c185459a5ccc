"""Writes the `report.html` of a search, which plots one metric against another for every trial."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdcmh_jax.evaluation.columns import HEADLINES, Metric, format_score
from rdcmh_jax.experiments.trials import Trial, best_trial, describe
from rdcmh_jax.reports import page
from rdcmh_jax.reports.plots import plot_svg, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Trials = Mapping[str, Sequence[Trial]]


def write_trial_report(path: Path, trials: Trials, goal: Metric, relevance: str) -> None:
    """Writes a plot for each protocol, with a point for each trial, and then a table of each method."""
    metrics = HEADLINES[relevance]
    protocols = ("encoded", "unseen") if relevance == "label" else ("unseen",)
    draw = partial(_scatter, trials=trials, metrics=metrics)
    plots = [(name, plot_svg(partial(draw, protocol=name), size=(5.6, 4.2))) for name in protocols]
    about = (
        "Each point is a trial, scored on validation rows as a mean over the directions. "
        f"A ring marks the trial of each method that was chosen, by {goal.title}."
    )
    parts = [
        page.section(
            f"{metrics[1].title} against {metrics[0].title}", page.tag("p", about), page.figures(plots)
        )
    ]
    columns = [(metric, protocol) for metric in metrics for protocol in protocols]
    header = ["trial", "settings", *(f"{metric.title}, {protocol}" for metric, protocol in columns)]
    for method, own in trials.items():
        rows = [
            [
                f"{number} (chosen)" if trial is best_trial(own) else number,
                " ".join(filter(None, [describe(trial.settings), trial.problem])),
                *(format_score(trial.mean(metric.key, protocol)) for metric, protocol in columns),
            ]
            for number, trial in enumerate(own, 1)
        ]
        parts.append(page.section(method, page.table(header, rows, text_columns=2), css="trials"))
    page.write_page(path, "Tuning", parts)


def _scatter(axes: "Axes", trials: Trials, metrics: Sequence[Metric], protocol: str) -> None:
    for number, (method, own) in enumerate(trials.items()):
        style: dict[str, Any] = series_style(number) | {"linestyle": "none", "markersize": 5}
        label = method
        for trial in own:
            x, y = (trial.mean(metric.key, protocol) for metric in metrics)
            if x is None or y is None:
                continue
            axes.plot(x, y, label=label, alpha=0.8, **style)
            label = "_nolegend_"
            if trial is best_trial(own):
                axes.plot(x, y, "o", markersize=11, markerfacecolor="none", color=style["color"])
    axes.set(xlabel=metrics[0].title, ylabel=metrics[1].title)
