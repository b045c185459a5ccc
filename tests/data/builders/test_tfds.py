import json
import shutil
import sys
import zipfile

import numpy as np
import pytest
import scipy.io

from rdcmh_jax.errors import RdcmhError

pytest.importorskip("array_record")

import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordReader

from rdcmh_jax.data.builders.sets import RdcmhFlickr8k, RdcmhMirflickr, RdcmhNuswide, RdcmhWiki


def prepare(builder):
    builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
    return builder


@pytest.mark.slow
def test_wiki_through_its_builder(load, data_dir, tmp_path):
    builder = prepare(RdcmhWiki(data_dir=tmp_path))
    assert len(builder.as_data_source(split="test")) == 693
    prepared, direct = load(tmp_path, name="tfds:rdcmh_wiki"), load(name="wiki")
    for part in ("ids", "labels", "label_names", "train", "query", "database"):
        np.testing.assert_array_equal(getattr(prepared, part), getattr(direct, part))
    for name, modality in direct.modalities.items():
        np.testing.assert_array_equal(prepared.modalities[name].values, modality.values.astype(np.float32))
    assert "tensorflow" not in sys.modules


@pytest.mark.parametrize(("builder", "config"), [(RdcmhMirflickr, "photos"), (RdcmhNuswide, "features")])
def test_photos_or_features_through_their_builder(load, tmp_path, photos, photo_numbers, builder, config):
    numbers = np.arange(20)
    variables = {
        "YAll": np.eye(20, 25),
        "LAll": np.eye(3)[numbers % 3],
        "FAll": [f"{n:03d}.png" for n in numbers],
    }
    if config == "features":
        variables["XAll"] = np.stack([numbers, numbers], axis=1)
    photos.rename(tmp_path / "images")
    scipy.io.savemat(tmp_path / "all.mat", variables)
    prepare(builder(folder=tmp_path, config=config, data_dir=tmp_path / "tfds"))
    dataset = load(tmp_path / "tfds", name=f"tfds:{builder.name}")
    order = [int(name[:3]) for name in dataset.ids]
    found = (
        photo_numbers(dataset) if config == "photos" else dataset.modalities["image"].values[:, 0].tolist()
    )
    assert found == dataset.modalities["text"].values.argmax(axis=1).tolist() == order
    assert dataset.labels.argmax(axis=1).tolist() == [number % 3 for number in order]


def test_flickr8k_through_its_builder(load, flickr8k, tmp_path, photo_numbers):
    long_name = "x" * 300 + ".png"  # longer than a file's name may be, so it lives in a zip
    with zipfile.ZipFile(flickr8k / "images.zip", "w") as archive:
        for path in sorted((flickr8k / "images").iterdir()):
            archive.write(path, path.name.replace("000.png", long_name))
    shutil.rmtree(flickr8k / "images")
    for path in flickr8k.glob("*.txt"):
        path.write_text(path.read_text().replace("000.png", long_name))
    builder = prepare(RdcmhFlickr8k(folder=flickr8k, data_dir=tmp_path / "tfds"))
    assert {name: each.num_examples for name, each in builder.info.splits.items()} == {
        "train": 12,
        "validation": 3,
        "test": 4,
    }
    dataset = load(tmp_path / "tfds", name="tfds:rdcmh_flickr8k")
    texts = [f"a photo {n} caption {row % 5} ." for row, n in enumerate(photo_numbers(dataset))]
    assert list(dataset.modalities["text"].values) == texts
    assert (len(dataset.train), len(dataset.validation), len(dataset.query)) == (60, 15, 20)
    assert dataset.pictures()[1][0] == long_name


class CaptionedShots(tfds.core.GeneratorBasedBuilder, skip_registration=True):
    VERSION = tfds.core.Version("1.2.0")

    def _info(self):
        features = {
            "shot": tfds.features.Image(),
            "notes": tfds.features.Sequence({"words": tfds.features.Text()}),
            "kinds": tfds.features.Sequence(tfds.features.ClassLabel(names=["even", "any"])),
        }
        return self.dataset_info_from_configs(
            features=tfds.features.FeaturesDict(features), disable_shuffling=True
        )

    def _split_generators(self, dl_manager):
        return {"train": self._generate_examples(range(15)), "val": self._generate_examples(range(15, 20))}

    def _generate_examples(self, numbers):
        for n in numbers:
            notes = {"words": ["café", str(n)]}
            yield n, {"shot": self.photos / f"{n:03d}.png", "notes": notes, "kinds": [0, 1][n % 2 :]}


def to_tfrecord(folder):
    """The same records in TFRecord's framing, which only TensorFlow writes. Its checksums are left zero."""
    for path in list(folder.glob("*.array_record-*")):
        records = ArrayRecordReader(str(path)).read_all()
        framed = (len(each).to_bytes(8, "little") + bytes(4) + each + bytes(4) for each in records)
        path.with_name(path.name.replace("array_record", "tfrecord")).write_bytes(b"".join(framed))
        path.unlink()
    info = folder / "dataset_info.json"
    info.write_text(json.dumps({**json.loads(info.read_text()), "fileFormat": "tfrecord"}))


@pytest.mark.parametrize("as_tfrecord", [False, True])
def test_any_prepared_set_by_naming_its_features(load, tmp_path, photos, photo_numbers, as_tfrecord):
    builder = CaptionedShots(data_dir=tmp_path, file_format="array_record")
    builder.photos = photos
    prepare(builder)
    if as_tfrecord:
        to_tfrecord(tmp_path / "captioned_shots" / "1.2.0")
    dataset = load(
        tmp_path, name="tfds:captioned_shots", images="shot", text=("notes/words",), labels=("kinds",)
    )
    assert photo_numbers(dataset) == list(range(20))
    assert dataset.modalities["text"].values[17] == "café 17"
    assert (dataset.label_names, dataset.labels[:2].tolist()) == (("any", "even"), [[1, 1], [1, 0]])
    assert dataset.query.tolist() == list(range(15, 20))
    with pytest.raises(RdcmhError, match="Did you mean 'shot'"):
        load(tmp_path, name="tfds:captioned_shots", images="shots")
    with pytest.raises(RdcmhError, match="No set 'other' is prepared"):
        load(tmp_path, name="tfds:other")
