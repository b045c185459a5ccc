"""A trained model: a tower for each modality, and the rule that turns outputs into codes."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rdcmh_jax.data.modalities import Texts
from rdcmh_jax.errors import RdcmhError, suggest
from rdcmh_jax.model.tower import Tower


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """Encodes new rows, preprocessing included. Get one from `train` or `load_model`.

    `method`, `bits`, `modalities`, `encode`, `outputs` and `save` are public; the rest is internal.
    """

    method: str
    bits: int
    towers: Mapping[str, Tower]
    training_codes: np.ndarray | None = None  # B, packed, where the method learns one
    codebooks: np.ndarray | None = None  # (books, words, width), for a quantizer
    fusion_offset: np.ndarray | None = None  # given, outputs are log-odds and `fuse` adds them less this

    def __repr__(self) -> str:
        return f"Model(method={self.method!r}, bits={self.bits}, modalities={self.modalities})"

    @property
    def modalities(self) -> dict[str, str]:
        """What each modality takes: "image", "text" or "features"."""
        return {name: tower.kind for name, tower in self.towers.items()}

    def encode(self, modality: str, items: Any) -> np.ndarray:
        """A code for each item, as uint8 (items, ceil(bits / 8)) in the layout of `np.packbits`.

        `items` are strings for text; paths, bytes, PIL images or uint8 arrays for images; and a dense or
        sparse array for features. One item alone counts as a list of one.
        """
        empty = np.zeros((0, -(-self.bits // 8)), np.uint8)
        return np.concatenate([empty, *map(self.codes_of, self._output_chunks(modality, items))])

    def outputs(self, modality: str, items: Any) -> np.ndarray:
        """The real-valued outputs behind `encode`, as float32 (items, width)."""
        empty = np.zeros((0, self.tower(modality).head.width), np.float32)
        return np.concatenate([empty, *self._output_chunks(modality, items)])

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Writes a folder that `load_model` opens anywhere, with no other file and no network."""
        from rdcmh_jax.model.storage import save_model

        save_model(self, Path(folder), overwrite=overwrite)

    def tower(self, modality: str) -> Tower:
        if modality not in self.towers:
            raise RdcmhError(f"The model has no modality '{modality}'. {suggest(modality, self.towers)}")
        return self.towers[modality]

    def knows(self, modality: str, texts: list[str]) -> np.ndarray:
        """Whether each text has a word that the model can use."""
        return self.tower(modality).extractor.knows(Texts(texts))

    def codes_of(self, outputs: np.ndarray) -> np.ndarray:
        if self.codebooks is None:
            return np.packbits(outputs > 0, axis=1)
        from rdcmh_jax.core.quantizer import assign_words

        return np.asarray(assign_words(outputs, self.codebooks), np.uint8)

    def fuse(self, outputs: list[np.ndarray]) -> np.ndarray:
        """One code an item from its outputs in every modality."""
        if self.codebooks is not None:
            return self.codes_of(np.mean(outputs, axis=0))
        if self.fusion_offset is not None:
            return self.codes_of(np.sum(outputs, axis=0) - self.fusion_offset)
        return self.codes_of(np.tanh(outputs).sum(axis=0))

    def _output_chunks(self, modality: str, items: Any) -> Iterator[np.ndarray]:
        tower = self.tower(modality)
        wrapped = tower.as_modality(items)
        return tower.output_chunks(wrapped, np.arange(len(wrapped)))
