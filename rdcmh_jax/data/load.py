"""From a `DataConfig` to a `Dataset`."""

import logging
import os
from collections import defaultdict
from dataclasses import replace

import numpy as np

from rdcmh_jax.config.data import DataConfig, ignored_settings
from rdcmh_jax.data.dataset import Dataset
from rdcmh_jax.data.groups import first_rows
from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.named.sets import named_set
from rdcmh_jax.data.readers.paths import read_paths
from rdcmh_jax.data.source import Source, Split, count_skipped, no_labels
from rdcmh_jax.data.splits import (
    MIN_TRAINING_ROWS,
    make_split,
    overlap_warnings,
    with_hidden_labels,
    with_pictures_whole,
)
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.printing import printable

logger = logging.getLogger(__name__)


def load_dataset(config: DataConfig) -> Dataset:
    """The items that have every modality, split for training and scoring."""
    return reported(as_dataset(read_source(config), config))


def load_collection(config: DataConfig) -> Dataset:
    """The items that have any modality, all in the database, for indexing."""
    return reported(as_collection(read_source(config, for_training=False)))


def read_source(config: DataConfig, *, for_training: bool = True) -> Source:
    if reads_named_set(config):
        named = named_set(config.name)
        source = named.read(config)
        ignored = ignored_settings(config, named.settings, f"the set '{config.name}'")
        source = replace(source, warnings=(*source.warnings, *ignored))
    else:
        source = read_paths(config, for_training=for_training)
    if config.labels == ("none",):
        labels, label_names = no_labels(len(source))
        source = replace(source, labels=labels, label_names=label_names)
    if config.split_column == "none":
        source = replace(source, split=None, validation=None)
    # Indexing decodes only the pictures that it needs, and names the damaged ones itself.
    return without_unreadable_pictures(source) if for_training else source


def as_dataset(source: Source, config: DataConfig) -> Dataset:
    if len(source.modalities) < 2:
        raise RdcmhError(
            f"Training needs two modalities, and {source.name} has "
            f"{'only ' + next(iter(source.modalities)) if source.modalities else 'none'}. "
            f"{source.hint}".strip()
        )
    if source.split and config.queries:
        raise RdcmhError(
            f"{source.name} has its own split, so `data.queries` does not apply. "
            "Add `data.split_column='none'` to draw one."
        )
    source = complete_items(source)
    if source.split and not len(source.split.query):
        raise RdcmhError(
            f"The split of {source.name} has no usable query.{_why_skipped(source)} "
            "Draw a split with `data.split_column='none'`."
        )
    if len(source) <= MIN_TRAINING_ROWS + 1:
        raise RdcmhError(
            f"{source.name} has {len(source)} complete items, and training needs at least "
            f"{MIN_TRAINING_ROWS + 2}.{_why_skipped(source)}"
        )
    source = with_pictures_whole(source)
    split = make_split(source, config)
    if config.validation:
        source = replace(source, validation=None)  # Those rows are now the queries.
    return with_hidden_labels(_assemble(source, split), config)


def complete_items(source: Source) -> Source:
    """The items that have every modality. The others are counted as skipped."""
    return _drop_absent(source, np.all([each.present for each in source.modalities.values()], axis=0))


def as_collection(source: Source) -> Dataset:
    if not source.modalities:
        raise RdcmhError(f"{source.name} has no pictures, texts or features. {source.hint}")
    usable = np.any([modality.present for modality in source.modalities.values()], axis=0)
    notes = [
        f"Kept with no {name}: {len(rows):,}, such as {source.ids[rows[0]]}: "
        f"{absent[rows[0]][0]} ({absent[rows[0]][1]})"
        for name, absent in source.absent.items()
        if (rows := [row for row in sorted(absent) if usable[row]])
    ]
    source = _drop_absent(replace(source, notes=(*source.notes, *notes)), usable)
    if not len(source):
        raise RdcmhError(f"{source.name} has no item with a picture or a text.{_why_skipped(source)}")
    none = np.arange(0)
    return _assemble(source, Split(none, none, np.arange(len(source))))


def reads_named_set(config: DataConfig) -> bool:
    """Beside a name, one folder is where that set's files are. Any other paths replace the set."""
    is_its_folder = len(config.paths) == 1 and os.path.isdir(config.paths[0]) and config.name != "emoji"
    return bool(config.name) and (not config.paths or is_its_folder)


def reported(dataset: Dataset) -> Dataset:
    """Logs the notes, the warnings and what was skipped."""
    for note in dataset.notes:
        logger.info("%s", printable(note))
    for warning in dataset.warnings:
        logger.warning("%s", printable(warning))
    for each in dataset.skipped:
        example = ("such as " if each.count > 1 else "") + each.examples[0]
        logger.warning("Skipped %d: %s (%s)", each.count, printable(each.reason), printable(example))
    return dataset


def without_unreadable_pictures(source: Source) -> Source:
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


def _drop_absent(source: Source, kept: np.ndarray) -> Source:
    """Counts each dropped row once, under the first modality that it lacks."""
    examples = defaultdict(list)
    uncounted = ~kept
    for name, modality in source.modalities.items():
        lacking = uncounted & ~modality.present
        for row in np.flatnonzero(lacking).tolist():
            reason, example = source.absent.get(name, {}).get(row, (f"no {name}", f"id {source.ids[row]}"))
            examples[reason].append(example)
        uncounted &= ~lacking
    return replace(source.keep(kept), skipped=source.skipped + count_skipped(examples))


def _why_skipped(source: Source) -> str:
    return "".join(f" Skipped {each.count:,}: {each.reason} ({each.examples[0]})." for each in source.skipped)


def _assemble(source: Source, split: Split) -> Dataset:
    return Dataset(
        name=source.name,
        modalities=source.modalities,
        ids=source.ids,
        labels=source.labels,
        label_names=source.label_names,
        train=split.train,
        query=split.query,
        database=split.database,
        train_labels=source.labels[split.train],
        fields=source.fields,
        skipped=source.skipped,
        notes=source.notes,
        groups=source.groups,
        group_ids=source.group_ids,
        validation=source.validation,
        ids_are_row_numbers=source.ids_are_row_numbers,
        ids_are_picture_names=source.ids_are_picture_names,
        warnings=source.warnings + overlap_warnings(split),
    )
