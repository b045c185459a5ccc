"""Makes a `Source` from a table and its pictures."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import numpy as np

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.groups import first_rows, group_numbers
from rdcmh_jax.data.modalities import EMBEDDING, Features, Modality, Texts
from rdcmh_jax.data.readers.tables import columns
from rdcmh_jax.data.readers.tables.feature_columns import (
    guess_embedding,
    guess_features,
    named_features,
    take_features,
)
from rdcmh_jax.data.readers.tables.ids import column_ids, ids_of_rows, made_ids
from rdcmh_jax.data.readers.tables.labels import read_labels
from rdcmh_jax.data.readers.tables.picture_column import Pictures, find_table_pictures
from rdcmh_jax.data.readers.tables.split_column import read_parts, split_column, split_of, validation_of
from rdcmh_jax.data.readers.tables.table import Table, quoted
from rdcmh_jax.data.readers.tables.texts import read_texts
from rdcmh_jax.data.source import Source, count_skipped


def as_source(
    table: Table,
    config: DataConfig,
    *,
    for_training: bool = True,
    search: Sequence[Path] = (),
    features: Mapping[str, Modality] | None = None,
) -> Source:
    """Chooses a table's columns and reads its items.

    `search` are folders that may hold the pictures, and `features` modalities with a row for each row.
    """
    modalities = {**(features or {}), **_named_features(table, config)}
    identifier = columns.id_column(table, config)
    text = [] if "text" in modalities else columns.find_all(table, config.text, "`data.text`")
    labels = columns.find_all(table, config.labels, "`data.labels`")
    split = split_column(table, config) if for_training else None
    pictures = None
    # Beside embeddings of unknown kind, pictures are sought only where the user says.
    seeks_pictures = EMBEDDING not in modalities or config.images or config.image_column
    if "image" not in modalities and config.images != "none" and seeks_pictures:
        pictures = find_table_pictures(table, config.images, config.image_column, identifier, search)
        if pictures:
            modalities["image"] = pictures.images
        elif column := guess_features(table, "image"):
            modalities["image"] = take_features(table, column)
        elif not modalities and (column := guess_embedding(table)):
            modalities[EMBEDDING] = take_features(table, column)
    taken = {identifier, pictures.column if pictures else None, split}
    if not config.text and "text" not in modalities:
        if not pictures and "image" in modalities and (column := guess_features(table, "text")):
            modalities["text"] = take_features(table, column)
        else:
            text = columns.guess_text(
                table,
                {*taken, *labels, *table.named(columns.LABEL_NAMES)},
                is_needed=for_training or bool(pictures) or not modalities,
            )
    if not config.labels:
        labels = columns.guess_labels(table, {*taken, *text}, for_training=for_training)
    if shared := set(text) & set(labels):
        table.notes.append(
            f"{quoted(sorted(shared))} is both text and label, so scores will flatter the model."
        )
    if config.label_separator and not labels:
        table.warnings.append("`data.label_separator` is ignored, since no labels are read.")

    label_matrix, label_names = read_labels(table, labels, config.label_separator)
    are_alternatives = len(text) > 1 and not config.text
    texts = read_texts(table, text, are_alternatives=are_alternatives) if text else [[]] * len(table)
    keys = (
        [None] * len(table)
        if EMBEDDING in modalities and not for_training
        else _picture_keys(table, pictures)
    )
    are_captions = any(map(columns.is_caption_column, text))
    picture_ids = made_ids(table, table.ids or (pictures.names if pictures else ()), keys)
    ids, usable = picture_ids, np.ones(len(table), bool)
    if identifier:
        ids, usable = column_ids(table, identifier, keys, texts, are_captions=are_captions)
        # Where each caption has an id, a picture is one item. Products that share a photo stay apart.
        ids_count_captions = are_captions and not config.id and _are_ids_of_texts(ids, keys)
        if not ids_count_captions:
            picture_ids = ids
            keys = (
                keys if for_training else [key and (key, name) for key, name in zip(keys, ids, strict=True)]
            )
    parts = read_parts(table, split, usable) if split else None

    lacking = {
        name: {
            row: (f"no {name} vector", table.places[row]) for row in np.flatnonzero(~each.present).tolist()
        }
        for name, each in modalities.items()
        if isinstance(each, Features)
    }

    # From here on a row is one picture with one of its texts.
    rows = np.repeat(np.arange(len(table)), usable * np.array([max(1, len(each)) for each in texts]))
    modalities = {name: _rows_of(modality, rows) for name, modality in modalities.items()}
    fields = {name: [cells[row] for row in rows.tolist()] for name, cells in table.columns.items()}
    if text:
        flat = [each for row in np.flatnonzero(usable).tolist() for each in texts[row] or [""]]
        modalities["text"] = Texts(flat)
        if len(text) == 1 and len(flat) > usable.sum():
            fields[text[0]] = flat
    numbers = group_numbers(keys)
    groups = group_numbers((rows if numbers is None else numbers[rows]).tolist())
    if groups is not None:
        kept_together = " The split keeps each picture's rows together." if for_training else ""
        table.notes.append(f"{len(rows):,} texts describe {groups.max() + 1:,} pictures.{kept_together}")
    absent = {"image": pictures.absent if pictures else {}} | lacking
    used = {
        "id": [identifier],
        "text": text,
        "labels": labels,
        "image_column": [pictures and pictures.column],
    }
    has_names = bool(table.ids or (pictures and pictures.names))
    return Source(
        name=table.path.name.partition(".")[0] if table.path.suffix == ".gz" else table.path.stem,
        modalities={name: modalities[name] for name in sorted(modalities, key=_image_and_text_first)},
        ids=ids_of_rows([ids[row] for row in rows.tolist()]),
        labels=label_matrix[rows],
        label_names=label_names,
        split=None if parts is None else split_of(parts[rows]),
        validation=None if parts is None else validation_of(parts[rows]),
        groups=groups,
        group_ids=None
        if groups is None
        else np.array(picture_ids)[rows[first_rows(np.arange(len(rows)), groups)]][groups],
        ids_are_row_numbers=not identifier and not has_names,
        ids_are_picture_names=has_names and (not identifier or picture_ids is not ids),
        fields=fields,
        absent={
            name: {at: why[row] for at, row in enumerate(rows.tolist()) if row in why}
            for name, why in absent.items()
        },
        skipped=count_skipped(table.skipped),
        notes=tuple(table.notes),
        warnings=tuple(dict.fromkeys(table.warnings)),
        hint=_hint(table, modalities),
        columns={
            key: tuple(found) for key, names in used.items() if (found := [each for each in names if each])
        },
        damage=tuple(dict.fromkeys(table.damage)),
        ends_mid_line=table.ends_mid_line,
    )


def _named_features(table: Table, config: DataConfig) -> dict[str, Modality]:
    names = {"image": config.images or config.image_column, "text": ",".join(config.text)}
    found = {role: named_features(table, name) for role, name in names.items() if name}
    return {role: take_features(table, column) for role, column in found.items() if column}


def _picture_keys(table: Table, pictures: Pictures | None) -> Sequence[Hashable]:
    """Returns a key that is equal for the rows of one picture, and None where that is not known."""
    if pictures:
        names = pictures.names or [""] * len(table)
        return [
            name or None if each is None else each
            for each, name in zip(pictures.images.references, names, strict=True)
        ]
    return columns.picture_keys(table)


def _are_ids_of_texts(ids: Sequence[str], keys: Sequence[Hashable]) -> bool:
    known = [(key, name) for key, name in zip(keys, ids, strict=True) if key is not None]
    return len({key for key, _ in known}) < 0.8 * len(set(known))


def _rows_of(modality: Modality, rows: np.ndarray) -> Modality:
    """Takes rows of a modality, without copying it if no row moves."""
    return modality if np.array_equal(rows, np.arange(len(modality))) else modality.take(rows)


def _image_and_text_first(name: str) -> int:
    return {"image": 0, "text": 1}.get(name, 2)


def _hint(table: Table, modalities: Mapping[str, Modality]) -> str:
    hints = {
        "image": "Give the folder or zip of pictures with `data.images`.",
        "text": f"Name the text with `data.text`, from {quoted(list(table.columns)[:20])}.",
    }
    return " ".join(hint for name, hint in hints.items() if name not in modalities)
