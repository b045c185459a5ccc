"""Reads COCO's annotation files and Karpathy's split files."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.readers.layouts.file import DataFile
from rdcmh_jax.data.readers.tables.records import from_records
from rdcmh_jax.data.readers.tables.split_column import part_of_file
from rdcmh_jax.data.readers.tables.table import Table
from rdcmh_jax.errors import RdcmhError

_FILE_KEYS = ("file_name", "filename", "file_path", "coco_url", "url")
_CAPTION_KEYS = ("caption", "captions", "raw", "text", "sentence")


def is_coco(file: DataFile) -> bool:
    return "image_id" in file.first("annotations") and "id" in file.first("images")


def is_karpathy(file: DataFile) -> bool:
    return "sentences" in file.first("images")


def read_coco(files: Sequence[DataFile], config: DataConfig) -> list[Table]:
    """Returns a table for each file of captions.

    Files of instances, given or beside those, give the labels.
    """
    captioned = [file for file in files if _value(file.first("annotations"), _CAPTION_KEYS) is not None]
    instances = [file for file in files if file not in captioned]
    if not instances and config.labels in ((), ("category",)):
        found = (DataFile(path) for file in captioned if (path := _instances_beside(file.path)))
        instances = [file for file in found if is_coco(file)]
    labels: dict[str, list[str]] = {}
    for file in instances + [each for each in captioned if "category_id" in each.first("annotations")]:
        labels |= _labels(file)
    tables = [_table(file, labels, has_captions=bool(captioned)) for file in captioned or instances]
    if captioned and instances:
        tables[0].notes.append(f"The categories come from {', '.join(each.path.name for each in instances)}.")
    return tables


def read_karpathy(file: DataFile, config: DataConfig) -> Table:
    def record(image: dict[str, Any]) -> dict[str, Any]:
        sentences = image.pop("sentences", None) or []
        image.pop("sentids", None)
        texts = [
            _value(each, (*_CAPTION_KEYS, "tokens")) if isinstance(each, dict) else each for each in sentences
        ]
        return {**image, "sentences": texts}

    table = from_records(map(record, _objects(file, "images")), file.path)
    table.roles = {"text": "sentences"}
    return table


def _table(file: DataFile, labels: dict[str, list[str]], *, has_captions: bool) -> Table:
    captions: dict[str, list[Any]] = defaultdict(list)
    for annotation in _objects(file, "annotations") if has_captions else ():
        text = _value(annotation, _CAPTION_KEYS)
        captions[str(annotation.get("image_id"))] += text if isinstance(text, list) else [text]

    def record(image: dict[str, Any]) -> dict[str, Any]:
        name = _file_name(image)
        return {
            "file_name": name,
            **({"caption": captions.pop(str(image.get("id")), None)} if has_captions else {}),
            **({"category": labels.get(name)} if labels else {}),
            **({"split": image["split"]} if "split" in image else {}),
        }

    table = from_records(map(record, _objects(file, "images")), file.path)
    table.roles = {"image": "file_name"}
    table.skipped["a caption whose 'image_id' is not among the images"] = [
        f"image_id {key}" for key, texts in captions.items() for _ in texts
    ]
    return table


def _labels(file: DataFile) -> dict[str, list[str]]:
    """Returns each picture's categories by its file name, since two files may number pictures differently."""
    found: dict[str, set[str]] = defaultdict(set)
    for annotation in _objects(file, "annotations"):
        parts = annotation.get("segments_info") or [annotation]  # as in the panoptic files
        found[str(annotation.get("image_id"))] |= {
            str(each["category_id"]) for each in parts if "category_id" in each
        }
    names = {str(each.get("id")): str(each.get("name")) for each in _objects(file, "categories")}
    return {
        _file_name(image): sorted(names.get(key, key) for key in found[str(image.get("id"))])
        for image in _objects(file, "images")
    }


def _instances_beside(path: Path) -> Path | None:
    twin = path.with_name(path.name.replace("captions", "instances"))
    if twin != path and twin.is_file():
        return twin
    others = [
        each for each in path.parent.glob("*instances*.json") if part_of_file(each) == part_of_file(path)
    ]
    return others[0] if len(others) == 1 and others[0] != path else None


def _objects(file: DataFile, key: str) -> Iterator[dict[str, Any]]:
    for number, member in enumerate(file.items(key), 1):
        if not isinstance(member, dict):
            raise RdcmhError(f"{file.path}: item {number} of '{key}' is no object.")
        yield member


def _file_name(image: dict[str, Any]) -> str:
    return str(_value(image, (*_FILE_KEYS, "id")))


def _value(record: dict[str, Any], keys: Sequence[str]) -> Any:
    return next((record[key] for key in keys if record.get(key) is not None), None)
