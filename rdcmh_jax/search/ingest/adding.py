"""What a caller of `Index.add` passes, checked and encoded."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rdcmh_jax.data.modalities import Modality
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.progress import progress_bar
from rdcmh_jax.search.ingest.encoding import encode_here
from rdcmh_jax.search.ingest.entries import Entry, Tally, as_batch
from rdcmh_jax.search.ingest.items import Items, describe, is_missing, part_of, shard_size
from rdcmh_jax.search.store.ids import as_ids
from rdcmh_jax.search.store.rows import Batch
from rdcmh_jax.unicode import composed

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model


def encoded_batches(
    model: "Model", ids: Any, modalities: Mapping[str, Any], fields: Mapping[str, Any], labels: Any
) -> Iterator[Batch]:
    """Parts that do not line up are refused at once, and a picture that cannot be read when it is reached."""
    names = as_ids(ids)
    if repeated := [name for name, count in Counter(map(composed, names)).items() if count > 1]:
        raise RdcmhError(f"The id '{repeated[0]}' is given more than once. Give each item its own.")
    wrapped = {name: _wrapped(model, name, each) for name, each in modalities.items() if each is not None}
    if not wrapped:
        raise RdcmhError(f"Give the items in at least one modality: {', '.join(model.modalities)}.")
    columns = {str(name): _listed(values) for name, values in fields.items()}
    given = [None] * len(names) if labels is None else _listed(labels)
    named = [[str(name) for name in _listed(each)] for each in given]
    lined_up: list[tuple[str, Any]] = [*wrapped.items(), *columns.items(), ("labels", named)]
    for name, values in lined_up:
        if len(values) != len(names):
            raise RdcmhError(f"There are {len(names):,} ids and {len(values):,} values of '{name}'.")

    def shards() -> Iterator[Items]:
        step = shard_size(wrapped.values())
        for start in range(0, len(names), step):
            rows = np.arange(start, min(start + step, len(names)))
            parts = {name: part_of(whole, rows, rows - start) for name, whole in wrapped.items()}
            cells = [{name: values[row] for name, values in columns.items()} for row in rows.tolist()]
            yield Items(
                names[start : start + step], describe(parts, named[start : start + step], cells), parts
            )

    return _batches(model, shards(), len(names))


def _batches(model: "Model", shards: Iterator[Items], total: int) -> Iterator[Batch]:
    shards, ahead = itertools.tee(shards)
    results = encode_here(lambda: model, (items.parts for items in ahead))
    tally, done = Tally(), 0
    with progress_bar("indexing", total) as bar:
        for items in shards:
            try:
                encoded = next(results)
                for failures in encoded.failures.values():
                    for failure in failures.values():
                        raise RdcmhError(failure)
            except RdcmhError as error:
                place = f" (In the batch whose row 0 is item {done:,}.)" if done else ""
                raise RdcmhError(f"{error}{place}") from error
            entries = list(map(Entry, items.ids, items.details))
            tally.receive(
                entries, {name: part.owners.tolist() for name, part in items.parts.items()}, encoded
            )
            for entry in entries:
                if not entry.can_be_found:
                    tally.count_skipped(entry)
            yield as_batch([entry for entry in entries if entry.can_be_found])
            done += len(entries)
            bar.update(len(entries))
    tally.report()


def _wrapped(model: "Model", name: str, values: Any) -> Modality:
    tower = model.tower(name)
    if tower.kind == "text" and isinstance(values, Iterable) and not isinstance(values, str):
        values = ["" if is_missing(text) else text for text in values]
    return tower.as_modality(values)


def _listed(values: Any) -> list[Any]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if is_missing(values) else [values]
