"""A model turns items into codes in three steps: it embeds them, adapts the embeddings, and codes those."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rdcmh_jax.core.vectors import unit_length
from rdcmh_jax.data.modalities import Features, Modality, Texts, dense_rows
from rdcmh_jax.encoders.pinned import PinnedFiles
from rdcmh_jax.encoders.siglip.releases import weak_score
from rdcmh_jax.errors import RdcmhError, suggest
from rdcmh_jax.model.adapter import Adapter
from rdcmh_jax.model.coders.coder import Coder
from rdcmh_jax.model.coders.hasher import DEFAULT_BITS, METHOD, Hasher, fit_shared_hasher, random_hasher
from rdcmh_jax.model.coders.kinds import load_coder
from rdcmh_jax.model.coders.signs import SignCoder
from rdcmh_jax.model.embedders.embedder import Embedder
from rdcmh_jax.model.embedders.kinds import load_embedder
from rdcmh_jax.model.embedders.tower import Tower
from rdcmh_jax.model.embedders.vectors import VECTOR, Vectors
from rdcmh_jax.model.legacy import upgraded
from rdcmh_jax.model.storage import (
    Parts,
    embedding_settings,
    fingerprint,
    model_files,
    read_model,
    write_model,
)

COPIES = "pretrained"
"""The folder, in a saved model's, that holds copies of the files that its embedders name."""


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """Encodes new rows, preprocessing included. Get one from `train` or `load_model`.

    `method`, `bits`, `modalities`, `parameters`, `encode`, `query_codes`, `outputs` and `save` are public.
    """

    method: str
    bits: int
    embedders: Mapping[str, Embedder]
    training_codes: np.ndarray | None = None  # B, packed, where the method learns one
    coder: Coder = None  # type: ignore[assignment]  # by default, the signs of the outputs
    adapter: Adapter | None = None
    metric: str = "cosine"  # of pretrained or the user's embeddings; "inner_product" keeps their lengths
    copies_weights: bool = False  # whether every save copies the files that its embedders name
    parameters: Any = None  # what a loss learned besides the networks: an array, or dicts of arrays

    def __post_init__(self) -> None:
        if self.coder is None:
            object.__setattr__(self, "coder", SignCoder(self.bits))

    def __repr__(self) -> str:
        return f"Model(method={self.method!r}, bits={self.bits}, modalities={self.modalities})"

    @property
    def modalities(self) -> dict[str, str]:
        """What each modality takes: "image", "text" or "features"."""
        return {name: embedder.kind for name, embedder in self.embedders.items()}

    def encode(self, modality: str, items: Any) -> np.ndarray:
        """Returns a code for each item, as uint8 (items, ceil(bits / 8)) in the layout of `np.packbits`.

        `items` are strings for text; paths, bytes, PIL images or uint8 arrays for images; and a dense or
        sparse array for features. One item alone counts as a list of one. For queries, use `query_codes`.
        """
        empty = np.zeros((0, self.coder.code_bytes), np.uint8)
        return np.concatenate(
            [empty, *map(self.coder.of(modality).encode, self.output_chunks(modality, items))]
        )

    def query_codes(self, modality: str, queries: Any) -> np.ndarray:
        """Returns a code for each query, to compare with the items' codes by Hamming distance.

        It takes and returns what `encode` does. A model of embeddings codes queries differently from items,
        and finds far more with these codes. For most trained models the two are the same.
        """
        empty = np.zeros((0, self.coder.code_bytes), np.uint8)
        return np.concatenate([empty, *map(self.coder.query_codes, self.output_chunks(modality, queries))])

    def outputs(self, modality: str, items: Any) -> np.ndarray:
        """Returns the real-valued outputs behind `encode`, as float32 (items, width)."""
        return self._joined(self.output_chunks(modality, items))

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False, copy_weights: bool = False) -> None:
        """Writes a folder that `load_model` opens anywhere, with no other file and no network.

        SigLIP's files are the exception: they are only named, unless `copy_weights` is set.
        """
        write_model(Path(folder), *self.parts(), overwrite=overwrite)
        if copy_weights or self.copies_weights:
            for pinned in self._pinned_files():
                pinned.copy_to(Path(folder, COPIES))

    # The three steps, one at a time.

    def embed(self, modality: str, items: Any) -> np.ndarray:
        """Runs the costly first step, whose result an index stores. Returns float32 (items, width)."""
        return self._joined(self._embedding_chunks(modality, items, None))

    def embed_pixels(self, modality: str, pixels: np.ndarray, digests: Sequence[bytes]) -> np.ndarray:
        """Embeds pictures that the modality's embedder has decoded. `digests` are their files' SHA-256."""
        vectors = self.embedder(modality).embed_pixels(pixels, digests)
        return unit_length(vectors) if self._is_cosine else vectors

    def adapt(self, modality: str, embeddings: np.ndarray) -> np.ndarray:
        """Turns embeddings into the outputs that are coded and rescored. With no adapter they are those."""
        return self.adapter(modality, embeddings) if self.adapter else embeddings

    def code(self, modality: str, embeddings: np.ndarray) -> np.ndarray:
        """Codes items from their embeddings."""
        return self.coder.of(modality).encode(self.adapt(modality, embeddings))

    def output_chunks(
        self, modality: str, items: Any, rows: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """Yields the outputs of the items, or of some `rows` of them, a chunk at a time."""
        return (self.adapt(modality, chunk) for chunk in self._embedding_chunks(modality, items, rows))

    def pool(self, embeddings: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each distinct owner, and the mean of its embeddings. `owners` must be sorted."""
        distinct, starts, counts = np.unique(owners, return_index=True, return_counts=True)
        if len(distinct) == len(owners):
            return distinct, embeddings
        means = np.add.reduceat(embeddings, starts) / counts[:, None].astype(embeddings.dtype)
        return distinct, unit_length(means) if self._is_cosine else means

    def usable(self, modality: str, items: Modality) -> np.ndarray:
        """Returns False for each text with no known word, and each embedding that has no direction."""
        if isinstance(items, Texts):
            return self.embedder(modality).knows(items)
        if isinstance(items, Features) and self._is_cosine:
            return np.count_nonzero(dense_rows(items.values, slice(None)), axis=1) > 0
        return np.ones(len(items), bool)

    def knows(self, modality: str, texts: list[str]) -> np.ndarray:
        """Says whether each text has a word that the model can use."""
        return self.usable(modality, Texts(texts))

    def warm_up(self, modality: str, batch: int) -> np.ndarray:
        """Loads and compiles what up to `batch` queries need. Returns the outputs of one example."""
        embedder = self.embedder(modality)
        if embedder.kind == "text":
            for words in (50, 200):  # A text network is compiled for each of a few lengths.
                self.outputs(modality, "a " * words)
            self.outputs(modality, [f"{'a ' * 50}{number}" for number in range(batch)])
        return self.outputs(modality, embedder.example())

    # What the model is made of.

    def embedder(self, modality: str) -> Embedder:
        if modality not in self.embedders:
            raise RdcmhError(f"The model has no modality '{modality}'. {suggest(modality, self.embedders)}")
        return self.embedders[modality]

    @property
    def width(self) -> int:
        """How many outputs an item has."""
        return self.coder.width

    @property
    def embedding_width(self) -> int:
        """How many numbers an index stores of an item. It is 0 for towers, which only give codes."""
        return 0 if any(isinstance(each, Tower) for each in self.embedders.values()) else self.width

    @property
    def weak_score(self) -> float | None:
        """The cosine of a text and a picture under which the match is weak, if it was measured."""
        if self.adapter:
            return self.adapter.weak_score
        pinned = self._pinned_files()
        return weak_score(pinned[0]) if pinned and self.embedding_width else None

    def with_embedders(self, embedders: Mapping[str, Embedder]) -> "Model":
        return replace(self, embedders=embedders)

    def with_hasher(self, hasher: Hasher) -> "Model":
        """Returns the model with this hasher as its coder."""
        if widths := {each.width for each in self.embedders.values()} - {hasher.width}:
            raise RdcmhError(f"The hasher takes {hasher.width} numbers, and the model gives {min(widths)}.")
        return replace(self, bits=hasher.bits, coder=hasher, training_codes=None)

    def unfitted(self, bits: int | None = None) -> "Model":
        """Returns the model with a hasher that needs no data."""
        return self.with_hasher(random_hasher(self.width, self.bits if bits is None else bits))

    def refitted(
        self,
        embeddings: Mapping[str, np.ndarray],
        bits: int | None = None,
        queries: np.ndarray | None = None,
        seed: int = 0,
    ) -> "Model":
        """Returns the model with a hasher that is fitted to some items' embeddings, given by modality.

        `queries` are the embeddings of typical queries. They are adapted as texts, if the model has those.
        """
        texts_last = sorted(embeddings, key=lambda name: name == "text")
        outputs = {name: self.adapt(name, embeddings[name]) for name in texts_last}
        if queries is not None:
            queries = queries if self._is_cosine else unit_length(queries)  # Their lengths change no ranking.
            queries = self.adapt("text" if "text" in self.embedders else next(iter(self.embedders)), queries)
        return self.with_hasher(
            fit_shared_hasher(outputs, self.bits if bits is None else bits, queries=queries, seed=seed)
        )

    def with_adapter(
        self, adapter: Adapter | None, hasher: Hasher | None = None, *, method: str = METHOD
    ) -> "Model":
        """Returns the model with another adapter or none. Without a `hasher` it is left to be `refitted`."""
        if adapter and not self._is_cosine:
            raise RdcmhError("Only embeddings that are compared by their cosine can be adapted.")
        model = replace(self, adapter=adapter, method=method)
        return model.with_hasher(hasher) if hasher else model.unfitted()

    def parts(self) -> Parts:
        """Returns the settings and the arrays that are saved."""
        settings: dict[str, Any] = {"method": self.method, "bits": self.bits, "towers": []}
        arrays: dict[str, Any] = {"towers": {}}
        shared = embedding_settings(self.width, self.metric) if self.embedding_width else {}
        for number, (name, embedder) in enumerate(self.embedders.items()):
            own, arrays["towers"][str(number)] = embedder.parts()
            settings["towers"].append({"name": name, **own, **shared})
        if self.adapter:
            settings["adapter"], arrays["adapter"] = self.adapter.parts()
        learned = {"training_codes": self.training_codes, "parameters": self.parameters}
        arrays |= {name: value for name, value in learned.items() if value is not None}
        coder_settings, coder_arrays = self.coder.parts()
        return settings | coder_settings, arrays | coder_arrays

    def files(self) -> dict[str, bytes]:
        """Returns the saved model's files by relative path, with any weights that cannot be downloaded."""
        files = model_files(*self.parts())
        for pinned in self._pinned_files():
            if self.copies_weights or not pinned.revision:
                for name in pinned.checksums:
                    if (copy := f"{COPIES}/{pinned.copy_name(name)}") not in files:
                        files[copy] = pinned.path(name).read_bytes()
        return files

    @property
    def _is_cosine(self) -> bool:
        return self.embedding_width > 0 and self.metric == "cosine"

    def _pinned_files(self) -> list[PinnedFiles]:
        return [each.files for each in self.embedders.values() if each.files]

    def _embedding_chunks(self, modality: str, items: Any, rows: np.ndarray | None) -> Iterator[np.ndarray]:
        embedder = self.embedder(modality)
        items = embedder.as_modality(items)
        rows = np.arange(len(items)) if rows is None else rows
        for vectors in embedder.embed_chunks(items, rows):
            if self._is_cosine and not (usable := vectors.any(axis=1)).all():
                raise RdcmhError(
                    f"Row {rows[np.argmin(usable)]} (from 0) is all zeros, so it has no direction."
                )
            rows = rows[len(vectors) :]
            yield unit_length(vectors) if self._is_cosine else vectors

    def _joined(self, chunks: Iterator[np.ndarray]) -> np.ndarray:
        return np.concatenate(list(chunks) or [np.zeros((0, self.width), np.float32)])


def embedding_model(
    embedders: Mapping[str, Embedder], bits: int = DEFAULT_BITS, *, metric: str = "cosine"
) -> Model:
    """Makes a model of embedders that share one space, with a hasher that needs no data."""
    hasher = random_hasher(next(iter(embedders.values())).width, bits)
    return Model(METHOD, bits, embedders, metric=metric).with_hasher(hasher)


def vector_model(width: int, bits: int = DEFAULT_BITS, *, metric: str = "cosine") -> Model:
    """Makes the model for the user's own embeddings of `width` numbers."""
    return embedding_model({VECTOR: Vectors(width)}, bits, metric=metric)


def load_model(path: str | os.PathLike, *, encoders: Mapping[str, Any] | None = None) -> Model:
    """Opens a saved model, given its folder or the workdir of the run that made it.

    A model that was trained with your own Flax modules holds their weights and none of their code, so pass
    the same `encoders` as to `fit`.
    """
    modules = encoders or {}

    def build(settings: dict[str, Any], arrays: dict[str, Any], folder: Path) -> Model:
        settings = upgraded(settings, arrays)
        if spare := modules.keys() - {own["name"] for own in settings["towers"] if "module" in own}:
            raise RdcmhError(
                f"The model has no module of yours for '{min(spare)}'. Leave it out of `encoders`."
            )
        weights = arrays.get("towers", {})  # Embedders that only name their files have none.
        embedders = {
            own["name"]: load_embedder(own, weights.get(str(number), {}), modules.get(own["name"]))
            for number, own in enumerate(settings["towers"])
        }
        if has_copies := (folder / COPIES).is_dir():
            embedders = {
                name: each.with_copies(folder.resolve() / COPIES) for name, each in embedders.items()
            }
        adapter = settings.get("adapter")
        return Model(
            settings["method"],
            settings["bits"],
            embedders,
            arrays.get("training_codes"),
            coder=load_coder(settings, arrays),
            adapter=Adapter.from_parts(adapter, arrays.get("adapter", {})) if adapter else None,
            metric=settings["towers"][0].get("metric", "cosine"),
            copies_weights=has_copies,
            parameters=arrays.get("parameters"),
        )

    return read_model(path, build)


def model_fingerprint(model: Model) -> str:
    """Hashes all of a model's settings and weights. A saved model keeps its fingerprint in every release."""
    return fingerprint(*_identity(model))


def embedder_fingerprint(model: Model) -> str:
    """Hashes the embedders alone. Models that share it give the same embeddings, whatever follows them."""
    settings, arrays = _identity(model)
    return fingerprint({"towers": settings["towers"]}, arrays["towers"])


def _identity(model: Model) -> Parts:
    """Returns the model's parts, less those that may differ between two copies of one model."""
    settings, arrays = model.parts()
    for own in settings["towers"]:
        own.pop("shape", None)  # The weights imply it.
        if "files" in own:  # Their checksums stand for them, wherever they are.
            own["files"] = own["files"]["checksums"]
    return settings, arrays
