"""From a modality's raw rows to a feature vector each. JAX is imported only when a network runs."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rdcmh_jax.data.images.references import OVERSAMPLING, Images
from rdcmh_jax.data.modalities import Matrix, Modality, Texts
from rdcmh_jax.data.text import build_vocabulary
from rdcmh_jax.encoders.backbones import find_backbone
from rdcmh_jax.encoders.description import Backbone, Kind
from rdcmh_jax.encoders.pinned import PinnedFiles
from rdcmh_jax.encoders.plain import PIXELS, PIXELS_SIZE, PLAIN
from rdcmh_jax.encoders.siglip.releases import WEIGHTS, Architecture, Release, find_release
from rdcmh_jax.encoders.tokenizer import load_tokenizer
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.model.extractors.plain import BagOfWords, Extraction, Pixels, Reader, ReadyFeatures
from rdcmh_jax.model.extractors.siglip import SiglipPictures, SiglipTexts, SiglipWeights

logger = logging.getLogger(__name__)

# A 12-megapixel JPEG is then decoded at an eighth of its size, and its embedding keeps a cosine of 0.999.
SIGLIP_OVERSAMPLING = 1.5


@dataclass(frozen=True)
class Extractor:
    """A backbone with all that it needs to run, which is also what is saved of it.

    `size` is a picture's height and width, or the number of tokens at which a text is cut. `cached` is for
    frozen pretrained networks, whose features are worth keeping between runs. A SigLIP tower has an
    `architecture` and `files`, and holds `weights` only once it has been fine-tuned.
    """

    backbone: str
    size: tuple[int, ...] = ()
    vocabulary: tuple[str, ...] = field(default=(), repr=False)
    tokenizer: str = field(default="", repr=False)
    cached: bool = False
    weights: dict[str, Any] = field(default_factory=dict, repr=False)
    resize: str = "bilinear"
    architecture: Architecture | None = None
    files: PinnedFiles | None = None

    def parts(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Gives the settings and the weights that are saved."""
        names = ["backbone", "size", "cached", "vocabulary", "tokenizer"]
        if self.resize != "bilinear":  # left out otherwise, as an index holds a fingerprint of these
            names.append("resize")
        settings = {name: getattr(self, name) for name in names}
        if self.architecture and self.files:
            settings |= {"architecture": asdict(self.architecture), "files": self.files.settings()}
        return settings, self.weights

    @classmethod
    def from_parts(cls, settings: dict[str, Any], weights: dict[str, Any]) -> "Extractor":
        return cls(
            settings["backbone"],
            tuple(settings["size"]),
            tuple(settings["vocabulary"]),
            settings["tokenizer"],
            settings["cached"],
            weights,
            settings.get("resize", "bilinear"),
            Architecture(**settings["architecture"]) if "architecture" in settings else None,
            PinnedFiles(**settings["files"]) if "files" in settings else None,
        )

    @classmethod
    def of_release(cls, release: Release, kind: str) -> "Extractor":
        """Gives the frozen "image" or "text" tower of a SigLIP model. No weights are read yet."""
        extractor = cls(release.family, cached=True, files=release.files)
        if kind == "text":
            return replace(extractor, size=(release.text.tokens,), architecture=release.text)
        size = release.image.side, release.image.side
        return replace(extractor, size=size, resize=release.resize, architecture=release.image)

    def copy_files(self, folder: Path) -> None:
        """Copies the files that it names and needs into `folder`, for `with_copies` to find."""
        if self.files:
            needed = {WEIGHTS} if self.kind == "image" else set(self.files.checksums)
            self.files.copy_to(folder, needed - {WEIGHTS} if self.weights else needed)

    def with_copies(self, folder: Path) -> "Extractor":
        """Gives an extractor that looks for the files that it names in `folder` first."""
        return replace(self, files=replace(self.files, copies=folder)) if self.files else self

    def variables(self) -> dict[str, Any]:
        """Gives the network's Flax variables, reading them from its files if it does not hold them."""
        return self._siglip_weights.variables() if self.files else self.weights

    @property
    def kind(self) -> str:
        """Tells what it reads, "image", "text" or "features", without importing any network."""
        plain = {backbone.name: backbone.kind for backbone in PLAIN}
        return plain.get(self.backbone, "text" if len(self.size) == 1 else "image")

    @cached_property
    def description(self) -> Backbone:
        return self._siglip_weights.backbone if self.files else find_backbone(self.backbone, self.kind)

    @cached_property
    def extraction(self) -> Any:
        # A SigLIP tower's description would import JAX, which its queries do without.
        return EXTRACTIONS["siglip" if self.files else self.description.extraction](self)

    @cached_property
    def _siglip_weights(self) -> SiglipWeights:
        assert self.architecture and self.files
        kind: Kind = "text" if self.kind == "text" else "image"
        return SiglipWeights(self.backbone, kind, self.architecture, self.files, self.weights)

    def features(self, modality: Modality, *, quiet: bool = False) -> Matrix:
        """Computes a row of features for each of the modality's rows, of which there is at least one.

        Read the result with `dense_rows`: it may be sparse, or on disk.
        """
        return self.extraction.features(modality, quiet=quiet)

    def reader(self, modality: Modality) -> Reader:
        """Gives a function from row numbers to the network's input: uint8 pixels, or padded token ids."""
        return self.extraction.reader(modality)

    @property
    def decode_side(self) -> int:
        """The fewest pixels a side at which a large picture is decoded, before it is resized."""
        return round((SIGLIP_OVERSAMPLING if self.files else OVERSAMPLING) * max(self.size))

    def features_of_pixels(self, pixels: np.ndarray, digests: Sequence[bytes]) -> np.ndarray:
        """Computes the features of pictures that are already decoded. `digests` are their files' SHA-256."""
        return self.extraction.features_of_pixels(pixels, digests)

    def front(self, blocks: int) -> Callable[[np.ndarray], np.ndarray]:
        """Gives a function from pixels to what the last `blocks` blocks of the network read."""
        return self.extraction.front(blocks)

    def frozen(self) -> "Extractor":
        """Gives the extractor to use before training: itself, or small pixels if it has no weights yet."""
        untrained = self.description.from_scratch and not self.weights
        return Extractor(PIXELS.name, PIXELS_SIZE, resize=self.resize) if untrained else self

    def knows(self, texts: Texts) -> np.ndarray:
        """Tells whether each text has any word that this extractor can use."""
        return self.extraction.knows(texts)

    def ignored_words(self, text: str) -> list[str]:
        """Lists the words of a text that have no effect on its features."""
        return self.extraction.ignored_words(text)

    def count_cut(self, texts: Texts) -> int:
        """Counts the texts that are longer than the network reads."""
        return self.extraction.count_cut(texts)


def fit_extractor(
    backbone: str,
    modality: Modality,
    *,
    size: tuple[int, ...] = (),
    weights: str = "",
    max_tokens: int = 256,
    vocabulary_size: int = 2000,
    resize: str = "bilinear",
) -> Extractor:
    """Makes the extractor for the training rows in `modality`. Settings that it has no use for are ignored.

    `weights` is a folder or a Hugging Face name. A network that trains from scratch gets none: see `frozen`.
    """
    description = find_backbone(backbone, modality.kind)
    extractor = Extractor(backbone)
    if description.extraction == "siglip":
        extractor = Extractor.of_release(find_release(weights or description.repository), modality.kind)
        description = extractor.description
    elif description.pretrained:
        from rdcmh_jax.encoders.weights import load_weights

        extractor = replace(extractor, weights=load_weights(description, weights), cached=True)
    if isinstance(modality, Images):
        return replace(extractor, size=size or description.input_size(modality.typical_size), resize=resize)
    if isinstance(modality, Texts) and description.bag_of_words:
        extractor = replace(extractor, vocabulary=build_vocabulary(modality.values, vocabulary_size))
    if isinstance(modality, Texts) and description.tokens:
        if max_tokens < 3:
            raise RdcmhError(f"`text.max_tokens` counts a text's two marks, so {max_tokens} is too few.")
        limit = min(max_tokens, description.tokens.max_tokens)
        extractor = replace(extractor, size=(limit,), tokenizer=load_tokenizer(description, weights))
    if isinstance(modality, Texts) and extractor.size and (cut := extractor.count_cut(modality)):
        (limit,), most = extractor.size, description.tokens.max_tokens if description.tokens else 0
        advice = f"`text.max_tokens` can be up to {most}" if limit < most else "It reads no more"
        logger.warning(
            f"{backbone} cuts {cut:,} of {len(modality):,} training texts at {limit} tokens. {advice}."
        )
    return extractor


def _image_network(extractor: Extractor) -> Extraction:
    from rdcmh_jax.model.extractors.image_network import ImageFeatures

    pixels = Pixels(extractor.size, extractor.resize)
    return ImageFeatures(extractor.description, pixels, extractor.variables, extractor.cached)


def _text_network(extractor: Extractor) -> Any:
    from rdcmh_jax.model.extractors.text_network import TextFeatures

    return TextFeatures(
        extractor.description, extractor.tokenizer, extractor.size[0], extractor.weights, extractor.cached
    )


def _text_network_and_words(extractor: Extractor) -> Extraction:
    from rdcmh_jax.model.extractors.text_network import TextFeaturesAndWords

    return TextFeaturesAndWords(_text_network(extractor), BagOfWords(extractor.vocabulary))


def _siglip(extractor: Extractor) -> Extraction:
    if extractor.kind == "text":
        return SiglipTexts(extractor._siglip_weights, extractor.cached)
    pixels = Pixels(extractor.size, extractor.resize, extractor.decode_side)
    return SiglipPictures(extractor._siglip_weights, pixels, extractor.cached)


EXTRACTIONS: dict[str, Callable[[Extractor], Extraction]] = {
    "ready": lambda extractor: ReadyFeatures(),
    "words": lambda extractor: BagOfWords(extractor.vocabulary),
    "pixels": lambda extractor: Pixels(extractor.size, extractor.resize),
    "image network": _image_network,
    "text network": _text_network,
    "text network and words": _text_network_and_words,
    "siglip": _siglip,
}
