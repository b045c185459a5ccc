"""What a folder holds, arranged by the plan."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from statistics import fmean, stdev
from typing import NamedTuple

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.evaluation.columns import HEADLINES, METRICS, Metric
from rdcmh_jax.evaluation.scoring import PROTOCOLS
from rdcmh_jax.experiments.plan import PARTS
from rdcmh_jax.experiments.setups import Planner, Setup
from rdcmh_jax.experiments.store import Record, Request

SMALL_SIDE = 224  # published figures come from pictures at least this large

Direction = tuple[str, str]
"""The query's modality, and the database's."""


class Entry(NamedTuple):
    """A setup and its runs, one a seed."""

    setup: Setup
    records: list[Record]

    @property
    def name(self) -> str:
        return self.setup.variant.name

    @property
    def bits(self) -> int:
        return self.setup.config.bits

    @property
    def finished(self) -> list[Record]:
        return [record for record in self.records if not record.error]

    @property
    def collapsed(self) -> int:
        return sum(bool(record.metrics["warnings"]) for record in self.finished)

    def scores(self, metric: str, protocol: str, direction: Direction) -> dict[int, float]:
        """By seed."""
        return {
            record.seed: result[metric]
            for record in self.finished
            for result in record.metrics["results"]
            if (result["protocol"], result["query"], result["database"]) == (protocol, *direction)
            and metric in result
        }


class Results:
    """`parts` holds the entries with at least one run, for the parts and code lengths ever asked for."""

    def __init__(self, planner: Planner, request: Request, records: list[Record]) -> None:
        asked = request.parts
        self.data, self.base, self.records = planner.data, planner.base, records
        self.skipped = {part: why for part in PARTS if part in asked and (why := planner.why_skipped(part))}
        by_key = defaultdict(list)
        for record in records:
            by_key[record.key].append(record)
        self.parts: dict[str, list[Entry]] = {}
        for part in PARTS:
            own_rows = request.own_rows.get(part, {})
            rows: dict = defaultdict(list)
            for setup in (
                each for bits in asked.get(part, ()) for each in planner.shown(part, bits, own_rows)
            ):
                rows[setup.variant.name] += [Entry(setup, by_key[setup.key])] * bool(by_key[setup.key])
            if entries := [entry for row in rows.values() for entry in row]:
                self.parts[part] = entries

        self.entries = [entry for entries in self.parts.values() for entry in entries]
        self._scored = [r for entry in self.entries for run in entry.finished for r in run.metrics["results"]]
        found = {result["protocol"] for result in self._scored}
        self.protocols = [protocol for protocol in PROTOCOLS if protocol in found] or ["unseen"]
        self.metrics = self._metrics()
        self.remarks = [remark for remark in (self._small_pictures(), request.note) if remark]
        names = sorted(self.data.modalities, key=lambda name: (name != "image", name != "text"))
        self.pairs: list[Direction] = list(combinations(names, 2))

    def chance(self, metric: str, protocol: str) -> float | None:
        """What a random ranking scores, which depends on the labels alone."""
        scored = (each for each in self._scored if each["protocol"] == protocol)
        return next((each["chance"][metric] for each in scored if metric in each["chance"]), None)

    def protocols_of(self, metric: Metric) -> list[str]:
        return ["unseen"] if metric.is_own_pair else self.protocols

    def _metrics(self) -> list[Metric]:
        """The headline first. Of the others, those that some run has and that say something new."""
        if self.data.labels[self.data.query].any():
            several = (self.data.labels.sum(axis=1) > 1).any()
            wanted = [*HEADLINES["label"][: 1 + bool(several)], HEADLINES["pair"][0]]
        else:
            wanted = [HEADLINES["pair"][0], METRICS["pair_recall@1"], *HEADLINES["pair"][1:]]
        return [metric for metric in wanted if any(metric.key in each for each in self._scored)] or wanted[:1]

    def _small_pictures(self) -> str:
        images = self.data.modalities.get("image")
        if isinstance(images, Images) and max(size := images.typical_size) < SMALL_SIDE:
            return f"The pictures are small: about {size[1]} x {size[0]} pixels."
        return ""


def both_ways(pair: Direction) -> list[Direction]:
    return [pair, (pair[1], pair[0])]


def mean_and_deviation(values: Sequence[float]) -> tuple[float, float]:
    """The sample standard deviation, or 0 for a single value."""
    return fmean(values), stdev(values) if len(values) > 1 else 0.0
