"""Draws the results of `benchmarks.recall`."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

INK, GREY = "#1c2430", "#667085"
STYLES = {
    "RDH": ("#0b6bcb", "o"),
    "OPQ": ("#d9620b", "s"),
    "ITQ": ("#13916b", "^"),
    "RaBitQ": ("#b5479b", "D"),
    "PQ": ("#7b8494", "v"),
    "Signs": (INK, "X"),
}
LABEL_GAP = 0.026


def draw(recalls: dict[tuple[bool, str, int], float], sample: int, title: str, path: Path) -> None:
    """Draws a panel without sample queries and one with them. Keys are (sampled, method, bytes)."""
    with matplotlib.rc_context(
        {"font.size": 11, "text.color": INK, "xtick.color": GREY, "ytick.color": GREY}
    ):
        figure = Figure(figsize=(10, 5), dpi=160)
        panels = figure.subplots(1, 2, sharey=True)
        figure.subplots_adjust(left=0.075, right=0.925, top=0.79, bottom=0.12, wspace=0.24)
        figure.text(0.02, 0.94, "Recall for each byte, by the codes alone", size=15, weight="bold")
        figure.text(0.02, 0.89, title, color=GREY)
        sizes = sorted({size for _, _, size in recalls})
        for sampled, axes in enumerate(panels):
            ends = []
            for method, (color, marker) in STYLES.items():
                line = {
                    size: recalls[key] for size in sizes if (key := (bool(sampled), method, size)) in recalls
                }
                if not line:
                    continue
                ours = method == "RDH"
                width, order = (2.8, 4) if ours else (1.4, 3)
                axes.plot(
                    list(line),
                    list(line.values()),
                    color=color,
                    marker=marker,
                    lw=width,
                    ms=3 + 1.4 * width,
                    zorder=order,
                )
                ends.append((line[max(line)], max(line), method, color))
                for size, recall in line.items() if ours else ():
                    axes.annotate(
                        f"{recall:.0%}",
                        (size, recall),
                        (-3, 9),
                        textcoords="offset points",
                        ha="center",
                        color=color,
                        size=10,
                        weight="bold",
                    )
            height = 2.0
            for recall, size, method, color in sorted(ends, reverse=True):
                if size < sizes[-1]:  # Other lines pass to its right.
                    axes.text(size, recall + LABEL_GAP / 2, method, color=color, ha="center")
                    continue
                height = min(recall, height - LABEL_GAP)
                axes.text(
                    1.09 * size,
                    height,
                    method,
                    color=color,
                    va="center",
                    weight="bold" if method == "RDH" else None,
                )
            axes.set_title(
                f"With {sample:,} sample queries" if sampled else "Fitted on the items alone",
                loc="left",
                size=12,
            )
            axes.set_xscale("log", base=2)
            axes.set_xlim(0.88 * sizes[0], 1.05 * sizes[-1])
            axes.set_xticks(sizes, map(str, sizes))
            axes.set_xlabel("Bytes an item", color=GREY)
            axes.yaxis.set_major_formatter("{x:.0%}")
            axes.grid(axis="y", color="#e6e9ee")
            axes.tick_params(length=0)
            axes.spines[:].set_visible(False)
        panels[0].set_ylabel("Recall of float search's first ten", color=GREY)
        panels[0].set_ylim(top=panels[0].get_ylim()[1] + 0.02)
        figure.savefig(path)
