"""Defines TensorFlow Datasets builders for the named sets. None of them needs TensorFlow."""

from typing import Any

import tensorflow_datasets as tfds

from rdcmh_jax.data.builders.base import PairsBuilder, TaggedPhotosBuilder, vector

_WIKI_CLASSES = "art biology geography history literature media music royalty sport warfare"


class RdcmhWiki(PairsBuilder):
    """Wikipedia image and text pairs (Rasiwasia et al., 2010): SIFT histograms and LDA topics."""

    SET_NAME = "wiki"

    def _info(self) -> Any:
        classes = tfds.features.ClassLabel(names=_WIKI_CLASSES.split())
        return self._describe(image=vector(128), text=vector(10), labels=classes)


class RdcmhFlickr8k(PairsBuilder):
    """Flickr8k (Hodosh, Young and Hockenmaier, 2013): an example a photo, with its five captions."""

    SET_NAME = "flickr8k"

    def _info(self) -> Any:
        return self._describe(image=tfds.features.Image(), text=tfds.features.Sequence(tfds.features.Text()))


class RdcmhMirflickr(TaggedPhotosBuilder):
    """MIRFLICKR-25000 (Huiskes and Lew, 2008): Flickr photos with their tags and 24 labels."""

    SET_NAME = "mirflickr"


class RdcmhNuswide(TaggedPhotosBuilder):
    """NUS-WIDE (Chua et al., 2009): Flickr photos with their tags and the commonest concepts."""

    SET_NAME = "nuswide"
