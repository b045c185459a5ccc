"""Items that are ready to be written, and the tally of what could not be encoded."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rdcmh_jax.printing import printable
from rdcmh_jax.search.ingest.encoding import Encoded
from rdcmh_jax.search.store.rows import Batch

logger = logging.getLogger(__name__)

EXAMPLES = 3
NAMED_FAILURES = 100


@dataclass
class Entry:
    """An item with its codes and its inputs' digests, both by modality."""

    id: str
    details: dict[str, Any]
    codes: dict[str, bytes] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    thumbnail: bytes | None = None

    @property
    def can_be_found(self) -> bool:
        return bool(self.codes) or "text" in self.details

    @property
    def stored_details(self) -> dict[str, Any]:
        return self.details | {"has_thumbnail": True} if self.thumbnail else self.details


class Tally:
    """Counts items by what befell them, with a few examples of each, in bounded memory."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[int, str, str]] = Counter()
        self._examples: dict[tuple[int, str, str], list[str]] = defaultdict(list)
        self._failures = self._cut_texts = 0

    def count(self, what: str, example: str, advice: str = "", *, level: int = logging.WARNING) -> None:
        key = level, what, advice
        self._counts[key] += 1
        if self._counts[key] <= EXAMPLES:
            self._examples[key].append(example)

    def receive(self, entries: Sequence[Entry], places: dict[str, list[int]], encoded: Encoded) -> None:
        """Gives the entries their results. `places` are, by modality, those that were sent to be encoded."""
        self._cut_texts += encoded.cut_texts
        for place, jpeg in encoded.thumbnails.items():
            entries[place].thumbnail = jpeg
        for name, sent in places.items():
            for place, digest in encoded.digests.get(name, {}).items():
                entries[place].digests[name] = digest
            for place in sent:
                if code := encoded.codes[name].get(place):
                    entries[place].codes[name] = code
                elif failure := encoded.failures.get(name, {}).get(place):
                    self._failures += 1
                    if self._failures <= NAMED_FAILURES:
                        logger.warning("%s", printable(failure))
                    self.count(f"Not searchable by {name}, as the picture is damaged", entries[place].id)
                else:
                    self.count(f"No {name} code, having no word that the model knows", entries[place].id)

    def count_skipped(self, entry: Entry) -> None:
        self.count("Skipped, having nothing to search by", entry.id)

    def report(self) -> None:
        for (level, what, advice), count in self._counts.items():
            examples = ", ".join(map(repr, self._examples[level, what, advice]))
            logger.log(level, "%s", f"{what}: {count:,} item(s), such as {examples}. {advice}".strip())
        if self._cut_texts:
            logger.info("%s text(s) are longer than the model reads, and were cut.", f"{self._cut_texts:,}")


def as_batch(entries: Sequence[Entry]) -> Batch:
    codes = {}
    for name in {name for entry in entries for name in entry.codes}:
        own = [entry.codes.get(name, b"") for entry in entries]
        absent = bytes(max(map(len, own)))
        joined = np.frombuffer(b"".join(code or absent for code in own), np.uint8)
        codes[name] = np.array([bool(code) for code in own]), joined.reshape(len(own), -1)
    return Batch(
        ids=[entry.id for entry in entries],
        codes=dict(sorted(codes.items())),
        details=[entry.stored_details for entry in entries],
        thumbnails={place: entry.thumbnail for place, entry in enumerate(entries) if entry.thumbnail},
    )
