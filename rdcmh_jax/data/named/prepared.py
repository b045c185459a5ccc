"""Reads any set that TensorFlow Datasets has prepared on this machine, without TensorFlow."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from rdcmh_jax.config.data import MAX_ID_LENGTH, TFDS_PREFIX, DataConfig
from rdcmh_jax.data.groups import group_numbers
from rdcmh_jax.data.images.references import Images
from rdcmh_jax.data.labels import to_multi_hot
from rdcmh_jax.data.matrices import first_bad_row
from rdcmh_jax.data.modalities import Features, Modality, Texts
from rdcmh_jax.data.readers.tables.ids import ids_of_rows
from rdcmh_jax.data.readers.tables.split_column import PARTS, split_of, validation_of
from rdcmh_jax.data.readers.tables.table import distinct, mean_words
from rdcmh_jax.data.source import Source, multi_hot, no_labels, row_numbers
from rdcmh_jax.errors import RdcmhError, suggest

_ORDER = ("train", "query", "validation", "database", "")
# By role: the setting that names its feature, and the feature's usual names.
_ROLES = {
    "image": ("images", ("image", "images")),
    "text": ("text", ("text", "caption", "captions", "captions/text")),
    "labels": ("labels", ("labels", "label")),
    "id": ("id", ("id",)),
}


def read(config: DataConfig) -> Source:
    folder = _find_folder(config)
    try:
        builder = tfds.builder_from_directory(folder)
    except Exception as error:  # JSON, protobuf and TFDS each have their own
        raise RdcmhError(f"Cannot open {folder} as a TensorFlow Datasets set: {error}") from error
    features = dict(_leaves(builder.info.features))
    keys = _keys(config, features)
    columns: dict[str, list[Any]] = {role: [] for role in keys}
    part_list = []
    for split in sorted(builder.info.splits, key=lambda name: _ORDER.index(PARTS.get(name, ""))):
        for example in _examples(builder, split):
            part_list.append(PARTS.get(split, "database"))
            for role, key in keys.items():
                columns[role].append(_get(example, key))
    parts = np.array(part_list)

    labels, label_names = no_labels(len(parts))
    if "labels" in keys:
        labels, label_names = _labels(columns.pop("labels"), features[keys["labels"]], keys["labels"])
    ids = _ids(columns.pop("id"), keys["id"]) if "id" in keys else row_numbers(len(parts))
    texts = _captions(columns.get("text", []))
    rows = np.repeat(np.arange(len(parts)), [len(each) for each in texts] if texts else 1)
    modalities = {
        role: _modality(values, features[keys[role]], keys[role]) for role, values in columns.items()
    }
    if texts:
        modalities = {role: each.take(rows) for role, each in modalities.items()}
        modalities["text"] = Texts([text for each in texts for text in each])
    return Source(
        name=builder.name,
        modalities=modalities,
        ids=ids_of_rows(ids[rows].tolist()),
        ids_are_row_numbers="id" not in keys,
        labels=labels[rows],
        label_names=label_names,
        split=split_of(parts[rows]),
        validation=validation_of(parts[rows]),
        groups=group_numbers(rows.tolist()),
        group_ids=ids[rows] if texts else None,
        fields={name: each.values for name, each in modalities.items() if isinstance(each, Texts)},
        notes=(f"Read {', '.join(keys.values())} from {folder}.",),
        hint=f"Name the features with `data.images` and `data.text`, from {', '.join(features)}.",
    )


def _keys(config: DataConfig, features: dict[str, Any]) -> dict[str, str]:
    """Returns the feature of each role and further modality."""
    given = {
        "image": config.images,
        "text": ",".join(config.text),
        "labels": ",".join(config.labels),
        "id": config.id,
    }
    keys = {role: _choose(given[role], *_ROLES[role], features) for role in _ROLES}
    for view in config.views:
        keys[f"{view}_view" if view in _ROLES else view] = _choose(view, "views", (), features)
    return {role: key for role, key in keys.items() if key}


def _ids(values: list[Any], key: str) -> np.ndarray:
    ids = [_text(value) for value in values]
    if max(map(len, ids), default=0) > MAX_ID_LENGTH:
        raise RdcmhError(f"'{key}' has ids over the limit of {MAX_ID_LENGTH:,} characters. Check `data.id`.")
    return np.array(distinct(ids))


def _captions(values: list[Any]) -> list[list[str]]:
    """Returns each example's texts, if examples hold several sentences. A list of words stays one text."""
    if not values or np.asarray(values[0]).dtype.kind not in "SUO":
        return []
    texts = [[_text(each) for each in np.asarray(value, object).flat] or [""] for value in values]
    listed = [text for each in texts[:1000] if len(each) > 1 for text in each]
    return texts if mean_words(listed) >= 3 else []


def _find_folder(config: DataConfig) -> Path:
    """Returns the newest version of NAME[/CONFIG][:VERSION].

    Only the disk is searched: nothing is downloaded.
    """
    name = config.name.removeprefix(TFDS_PREFIX).replace(":", "/")
    root = Path(
        next(iter(config.paths), os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets")
    ).expanduser()
    folders = [path.parent for path in (root / name).glob("**/dataset_info.json")] if name else []
    folders = [folder for folder in folders if re.fullmatch(r"\d+\.\d+\.\d+", folder.name)]
    if not folders:
        raise RdcmhError(
            f"No set '{name}' is prepared in {root}. Prepare it with TensorFlow Datasets, or give its "
            f"data folder as `data.paths`, after the name."
        )
    if len(variants := sorted({folder.parent.name for folder in folders})) > 1:
        raise RdcmhError(
            f"'{name}' has the configs {', '.join(variants)}. Name one: {config.name}/{variants[0]}"
        )
    return max(folders, key=lambda folder: [int(number) for number in folder.name.split(".")])


def _leaves(feature: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(feature, tfds.features.Sequence):
        yield from _leaves(feature.feature, key)
    elif isinstance(feature, tfds.features.FeaturesDict):
        for name, inner in feature.items():
            yield from _leaves(inner, f"{key}/{name}" if key else name)
    else:
        yield key, feature


def _choose(name: str, setting: str, usual: tuple[str, ...], features: dict[str, Any]) -> str | None:
    if not name:
        return next((key for key in usual if key in features), None)
    if name != "none" and name not in features:
        raise RdcmhError(f"`data.{setting}`: the set has no feature '{name}'. {suggest(name, features)}")
    return None if name == "none" else name


def _examples(builder: Any, split: str) -> Iterator[Any]:
    """Yields a split's examples. Pictures stay encoded, to be decoded a batch at a time."""
    features = builder.info.features
    decoders = {
        key: tfds.decode.SkipDecoding()
        for key, each in features.items()
        if isinstance(each, tfds.features.Image)
    }
    try:
        if builder.info.file_format in (None, tfds.core.FileFormat.TFRECORD):
            for path in builder.info.splits[split].filepaths:
                yield from (
                    features.deserialize_example_np(record, decoders=decoders) for record in _records(path)
                )
        else:
            yield from builder.as_data_source(split=split, decoders=decoders)
    except Exception as error:  # as above, and ImportError where array_record is absent
        raise RdcmhError(f"Cannot read the split '{split}' in {builder.data_dir}: {error}") from error


def _records(path: os.PathLike[str]) -> Iterator[bytes]:
    """Yields the records of a TFRecord file, which frames each with its length and two checksums."""
    with open(path, "rb") as file:
        while header := file.read(12):
            length = int.from_bytes(header[:8], "little")
            if len(header) < 12 or file.tell() + length + 4 > os.fstat(file.fileno()).st_size:
                raise ValueError(f"{path} is cut short")
            yield file.read(length + 4)[:length]


def _get(example: Any, key: str) -> Any:
    if key in example:  # A name may itself hold a slash, as in image/filename.
        return example[key]
    outer, _, inner = key.partition("/")
    return _get(example[outer], inner)


def _text(value: Any) -> str:
    members = np.asarray(value, object).flat
    return " ".join(
        each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in members
    ).strip()


def _modality(values: list[Any], feature: Any, key: str) -> Modality:
    if isinstance(feature, tfds.features.Image):
        return Images.of(values)
    if isinstance(feature, tfds.features.ClassLabel):
        raise RdcmhError(f"'{key}' holds classes. Name it with `data.labels`.")
    if np.asarray(values[0]).dtype.kind in "SUO":
        return Texts([_text(value) for value in values])
    matrix = _matrix(values, key)
    if (row := first_bad_row(matrix)) is not None:
        raise RdcmhError(
            f"'{key}' is NaN or infinite in example {row + 1}. Mend it and prepare the set again."
        )
    return Features(matrix)


def _labels(values: list[Any], feature: Any, key: str) -> tuple[np.ndarray, tuple[str, ...]]:
    if isinstance(feature, tfds.features.ClassLabel):
        return multi_hot([[feature.int2str(int(n)) for n in np.ravel(value) if n >= 0] for value in values])
    if np.asarray(values[0]).dtype.kind in "SUO":
        return multi_hot([[_text(name) for name in np.ravel(value) if name] for value in values])
    return to_multi_hot(_matrix(values, key), f"'{key}'")


def _matrix(values: list[Any], key: str) -> np.ndarray:
    if len({np.size(value) for value in values}) > 1:
        raise RdcmhError(f"'{key}' differs in length between examples. Name a feature of fixed length.")
    return np.stack([np.ravel(value) for value in values])
