"""Embeds a task for `benchmarks.recall` into a folder. The data sets are found as docs/datasets.md says.

- flickr8k: SigLIP. Captions search photos.
- captions: MiniLM. Flickr8k's later captions of each photo search the first ones.
- fashion: SigLIP 2. Titles search the photos of 1,000 products, and 2,000 others are for training.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.load import read_source
from rdcmh_jax.data.modalities import Texts
from rdcmh_jax.model.extractor import fit_extractor
from rdcmh_jax.model.model import embedding_model
from rdcmh_jax.model.pretrained import pretrained_model
from rdcmh_jax.model.tower import Tower

SAMPLE_QUERIES = 2000
MINILM_WIDTH = 384


def embed(task: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yields the name and the embeddings of each of the task's four parts."""
    source = read_source(DataConfig(name="fashion" if task == "fashion" else "flickr8k"))
    if task == "fashion":
        whole = np.flatnonzero(source.modalities["text"].present & source.modalities["image"].present)
        train, test = np.split(np.random.default_rng(0).permutation(whole)[:3000], [2000])
        sample, queries = train, test
    else:
        assert source.split is not None
        captions = np.array([int(name.rpartition("#")[2]) for name in source.ids])
        train, test = (rows[captions[rows] == 0] for rows in (source.split.train, source.split.query))
        first = int(task == "captions")  # A caption must not search for itself.
        sample = source.split.train[captions[source.split.train] == first][:SAMPLE_QUERIES]
        queries = source.split.query[np.isin(captions[source.split.query], (first, first + 1))]
    if task == "captions":
        tower = Tower.embedding(fit_extractor("minilm", Texts(["a"])), MINILM_WIDTH)
        model, items = embedding_model({"text": tower}), "text"
    else:
        model, items = pretrained_model("siglip2" if task == "fashion" else "siglip"), "image"
    parts = {"train_items": train, "test_items": test, "train_queries": sample, "test_queries": queries}
    for name, rows in parts.items():
        modality = items if name.endswith("items") else "text"
        yield name, model.outputs(modality, source.modalities[modality].take(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["flickr8k", "captions", "fashion"])
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for name, embeddings in embed(args.task):
        np.save(args.folder / f"{name}.npy", embeddings)


if __name__ == "__main__":
    main()
