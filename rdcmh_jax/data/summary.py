"""What was read and what was skipped, for a look before any training."""

from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.dataset import Dataset
from rdcmh_jax.data.load import as_collection, as_dataset, read_source
from rdcmh_jax.data.modalities import Features, Modality, Texts
from rdcmh_jax.data.source import Source
from rdcmh_jax.errors import RdcmhError


def summarize(config: DataConfig) -> dict[str, Any]:
    """Describes the data as training reads it. What cannot be trained on is shown as indexing reads it."""
    source = read_source(config)
    data: Dataset | Source
    try:
        data = as_dataset(source, config)
        split, problem = {part: len(getattr(data, part)) for part in ("train", "query", "database")}, None
    except RdcmhError as error:
        data = as_collection(source) if source.modalities else source
        split, problem = None, str(error)
    return {
        "name": data.name,
        "items": len(data),
        "modalities": {name: _describe(modality) for name, modality in data.modalities.items()},
        "labels": dict(zip(data.label_names, data.labels.sum(axis=0).tolist(), strict=True)),
        "unlabeled": int((~data.labels.any(axis=1)).sum()),
        "split": split,
        "cannot_train": problem,
        "examples": [_example(data, row) for row in range(min(3, len(data)))],
        "skipped": [asdict(skipped) for skipped in data.skipped],
        "notes": list(data.notes),
    }


def _describe(modality: Modality) -> dict[str, Any]:
    description: dict[str, Any] = {"kind": modality.kind, "items": int(modality.present.sum())}
    if isinstance(modality, Features):
        values = modality.values
        storage = (
            "sparse"
            if scipy.sparse.issparse(values)
            else "mapped"
            if isinstance(values, np.memmap)
            else "dense"
        )
        description |= {"dimensions": values.shape[1], "dtype": values.dtype.name, "storage": storage}
    elif not isinstance(modality, Texts) and description["items"]:
        description["height"], description["width"] = modality.typical_size()
    return description


def _example(data: Dataset | Source, row: int) -> dict[str, Any]:
    texts = [modality.values[row] for modality in data.modalities.values() if isinstance(modality, Texts)]
    labels = [data.label_names[column] for column in np.flatnonzero(data.labels[row])]
    return {"id": str(data.ids[row]), "text": " ".join(texts), "labels": labels}
