"""Each part's plots of the headline metric, with a standard deviation either side."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from rdcmh_jax.evaluation.columns import Metric
from rdcmh_jax.experiments.plan import METHODS, PARTS
from rdcmh_jax.experiments.results import Direction, Entry, Results, both_ways, mean_and_deviation
from rdcmh_jax.reports.page import Html
from rdcmh_jax.reports.plots import CHANCE_LINE, plot_svg, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH = 5.6


def part_charts(results: Results, part: str) -> Iterator[list[tuple[str, Html]]]:
    """Yields rows of captioned plots."""
    entries, metric = [entry for entry in results.parts[part] if entry.finished], results.metrics[0]
    chances = {
        protocol: chance
        for protocol in ("encoded", "unseen")
        if (chance := results.chance(metric.key, protocol)) is not None
    }
    lengths = sorted({entry.bits for entry in entries})
    for pair in results.pairs:
        if part == "main" and len(lengths) > 1:
            for protocol, chance in chances.items():
                draw = partial(_over_bits, entries=entries, metric=metric, protocol=protocol, chance=chance)
                yield [
                    (f"{_name(way)}, {protocol}", plot_svg(partial(draw, direction=way), size=(WIDTH, 4.0)))
                    for way in both_ways(pair)
                ]
            continue
        for bits in lengths:
            rows = [entry for entry in entries if entry.bits == bits]
            draw = partial(_sweep if PARTS[part].axis else _bars, entries=rows, metric=metric, pair=pair)
            size = (WIDTH, 3.2 if PARTS[part].axis else 1.1 + 0.25 * len(rows))
            yield [
                (
                    f"{protocol}, {bits} bits",
                    plot_svg(partial(draw, protocol=protocol, chance=chance), size=size),
                )
                for protocol, chance in chances.items()
            ]


def _over_bits(
    axes: "Axes", entries: list[Entry], metric: Metric, protocol: str, direction: Direction, chance: float
) -> None:
    for number, method in enumerate(dict.fromkeys([*METHODS, *(entry.name for entry in entries)])):
        if own := [entry for entry in entries if entry.name == method]:
            means, deviations = _points(own, metric, protocol, direction)
            style = series_style(number)
            axes.errorbar([entry.bits for entry in own], means, deviations, label=method, **style)
    _chance_line(axes, chance)
    axes.set(xlabel="bits", ylabel=metric.title, xscale="log")
    _ticks(axes, sorted({entry.bits for entry in entries}))


def _sweep(
    axes: "Axes", entries: list[Entry], metric: Metric, protocol: str, pair: Direction, chance: float
) -> None:
    key = PARTS[entries[0].setup.part].axis
    values = [entry.setup.variant.changes[key] for entry in entries]
    for direction in both_ways(pair):
        axes.errorbar(
            values, *_points(entries, metric, protocol, direction), marker="o", label=_name(direction)
        )
    _chance_line(axes, chance)
    axes.set(
        xlabel=key, ylabel=metric.title, xscale="log" if 0 < 100 * min(values) <= max(values) else "linear"
    )
    _ticks(axes, values)


def _bars(
    axes: "Axes", entries: list[Entry], metric: Metric, protocol: str, pair: Direction, chance: float
) -> None:
    for shift, direction in zip((-0.2, 0.2), both_ways(pair), strict=True):
        means, deviations = _points(entries, metric, protocol, direction)
        places = [row + shift for row in range(len(entries))]
        axes.barh(places, means, 0.38, xerr=deviations, error_kw={"linewidth": 1}, label=_name(direction))
    axes.axvline(chance, label="chance", **CHANCE_LINE)
    axes.set_yticks(range(len(entries)), [entry.name + " †" * bool(entry.collapsed) for entry in entries])
    axes.set(xlabel=metric.title, ylim=(len(entries) - 0.4, -0.6), axisbelow=True)
    axes.grid(False, axis="y")


def _points(
    entries: list[Entry], metric: Metric, protocol: str, direction: Direction
) -> tuple[list[float], list[float]]:
    scores = (list(entry.scores(metric.key, protocol, direction).values()) for entry in entries)
    points = [mean_and_deviation(values or [float("nan")]) for values in scores]
    return [mean for mean, _ in points], [deviation for _, deviation in points]


def _chance_line(axes: "Axes", chance: float) -> None:
    axes.axhline(chance, label="chance", **CHANCE_LINE)
    axes.autoscale()  # a line just below the points would be left out of view


def _ticks(axes: "Axes", values: list) -> None:
    axes.set_xticks(values, [f"{value:g}" for value in values])
    axes.minorticks_off()


def _name(direction: Direction) -> str:
    return " → ".join(direction)
