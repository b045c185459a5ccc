"""Finds the items that lack a modality or have a damaged picture, and counts those left out."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from rdcmh_jax.data.groups import first_rows
from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.source import Source, count_skipped


def complete_items(source: Source) -> Source:
    """Keeps the items that have every modality, and counts the others as skipped."""
    return drop_absent(source, np.all([each.present for each in source.modalities.values()], axis=0))


def drop_absent(source: Source, kept: np.ndarray) -> Source:
    """Keeps the rows that `kept` marks, and counts each other row under the first modality it lacks."""
    examples = defaultdict(list)
    uncounted = ~kept
    for name, modality in source.modalities.items():
        lacking = uncounted & ~modality.present
        for row in np.flatnonzero(lacking).tolist():
            reason, example = source.absent.get(name, {}).get(row, (f"no {name}", f"id {source.ids[row]}"))
            examples[reason].append(example)
        uncounted &= ~lacking
    return replace(source.keep(kept), skipped=source.skipped + count_skipped(examples))


def without_unreadable_pictures(source: Source) -> Source:
    """Checks every picture, and marks those that cannot be decoded as absent."""
    modalities, absent = dict(source.modalities), dict(source.absent)
    for name, modality in source.modalities.items():
        if isinstance(modality, Images):
            modalities[name], problems = _checked_once_each(modality, source.groups)
            unreadable = {row: ("the picture cannot be read", why) for row, why in problems.items()}
            absent[name] = {**absent.get(name, {}), **unreadable}
    return replace(source, modalities=modalities, absent=absent)


def _checked_once_each(images: Images, groups: np.ndarray | None) -> tuple[Images, dict[int, str]]:
    if groups is None:
        return images.without_unreadable()
    firsts = first_rows(np.arange(len(images)), groups)
    order = np.argsort(groups[firsts])
    positions = order[np.searchsorted(groups[firsts], groups, sorter=order)].tolist()
    if any(
        images.references[firsts[at]] != each for at, each in zip(positions, images.references, strict=True)
    ):
        return images.without_unreadable()  # A caller's groups may hold several pictures.
    checked, problems = images.take(firsts).without_unreadable()
    return checked.take(positions), {row: problems[at] for row, at in enumerate(positions) if at in problems}
