import functools
import hashlib
import http.server
import re
import shutil
import threading
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from rdcmh_jax.data.fingerprint import fingerprint
from rdcmh_jax.data.named import wiki
from rdcmh_jax.errors import RdcmhError


def test_emoji(load):
    emoji = load(name="emoji")
    row = emoji.ids.tolist().index("1f34e")
    assert emoji.labels.shape == (1903, 110)
    assert emoji.modalities["text"].values[row] == "red apple, apple"
    assert [emoji.label_names[column] for column in np.flatnonzero(emoji.labels[row])] == [
        "category=Food & Drink",
        "subcategory=food-fruit",
    ]
    pixels = emoji.modalities["image"].load([row], (72, 72))[0]
    assert pixels[0, 0].tolist() == [255, 255, 255]
    assert pixels[40, 36, 0] > 2 * int(pixels[40, 36, 1])


@pytest.mark.parametrize("name", ["wiki_onehot.mat", "wiki_class_ids.mat", "wiki_v73.mat"])
def test_wiki_is_the_same_in_every_layout(load, data_dir, name):
    expected = load(name="wiki")
    assert (len(expected.train), len(expected.query), expected.label_names[5]) == (2173, 693, "media")
    assert fingerprint(load(data_dir / "layouts" / name)) == fingerprint(expected)


def test_a_corrupt_wiki_file_is_noticed(load, data_dir, tmp_path):
    folder = shutil.copytree(data_dir / "wiki", tmp_path / "wiki", copy_function=shutil.copyfile)
    with (folder / "raw_features.mat").open("r+b") as file:
        file.seek(5000)
        file.write(b"oops")
    with pytest.raises(RdcmhError, match=r"raw_features\.mat is corrupt"):
        load(folder, name="wiki")


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback with a small Wiki under /good, and wrong bytes under /wrong."""
    for folder in ("good", "wrong"):
        (tmp_path / folder).mkdir()
    good = tmp_path / "good"
    (good / "categories.list").write_text("art\nmusic\n")
    (tmp_path / "wrong" / "categories.list").write_text("sign in to continue")
    for part in ("train", "test"):
        (good / f"{part}set_txt_img_cat.list").write_text(
            "".join(f"{part}{n}\ti\t{n % 2 + 1}\n" for n in range(10))
        )
    scipy.io.savemat(
        good / "raw_features.mat", {name: np.ones((10, 3)) for name in ("I_tr", "I_te", "T_tr", "T_te")}
    )
    checksums = {name: hashlib.sha256((good / name).read_bytes()).hexdigest() for name in wiki.CHECKSUMS}
    monkeypatch.setattr(wiki, "CHECKSUMS", checksums)
    monkeypatch.delenv("RDCMH_DATA_DIR", raising=False)
    monkeypatch.setenv("RDCMH_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        root = f"http://127.0.0.1:{server.server_port}"
        yield lambda *folders: monkeypatch.setattr(wiki, "MIRRORS", [f"{root}/{each}" for each in folders])
        server.shutdown()


def test_the_download_passes_over_bad_mirrors_and_is_kept(load, mirror):
    mirror("absent", "wrong", "good")
    assert load(name="wiki").label_names == ("art", "music")
    mirror("absent")
    assert len(load(name="wiki")) == 20


def test_a_failed_download_says_what_to_do(load, mirror, tmp_path):
    mirror("absent", "wrong")
    with pytest.raises(RdcmhError, match=r"(?s)raw_features\.mat.*cache.*emoji"):
        load(name="wiki")
    assert not list((tmp_path / "cache" / "data" / "wiki").iterdir())


def test_three_views(load, data_dir):
    digits = load(data_dir / "multiview" / "uci_digits.mat")
    widths = {name: each.values.shape[1] for name, each in digits.modalities.items()}
    assert widths == {"image": 76, "text": 64, "p": 240}


@pytest.mark.slow
def test_fashion_is_the_same_from_flags(load, data_dir):
    named = load(name="fashion")
    flagged = load(
        data_dir / "fashion" / "styles.csv",
        images=str(data_dir / "fashion" / "images.zip"),
        text=("productDisplayName",),
        labels=("articleType", "baseColour", "gender"),
        train_size=10_000,
    )
    assert (len(named), len(named.query), len(named.train)) == (23_993, 1000, 10_000)
    assert named.skipped == flagged.skipped
    assert "Myntra Men's Yes, its all about me White T-shirt" in named.modalities["text"].values
    assert fingerprint(flagged) == fingerprint(named)


@pytest.mark.slow
def test_mirflickr_from_its_real_tags_and_generated_photos(load, data_dir, tmp_path, photos):
    folder = tmp_path / "set"
    folder.mkdir()
    for usual, other in (("yall", "tagList"), ("lall", "labelList"), ("fall", "imgList")):
        shutil.copyfile(data_dir / "mirflickr" / f"mirflickr25k-{usual}.mat", folder / f"{other}.mat")
    with pytest.raises(RdcmhError, match=r"press\.liacs\.nl"):
        load(folder, name="mirflickr")
    picture = (photos / "001.png").read_bytes()
    with zipfile.ZipFile(folder / "mirflickr25k.zip", "w") as archive:
        for number in range(1, 25_001):
            archive.writestr(f"mirflickr/im{number}.jpg", picture)
    dataset = load(folder, name="mirflickr")
    assert (len(dataset.query), len(dataset.database), len(dataset.train)) == (2000, 18_015, 10_000)
    assert (dataset.labels.shape, dataset.modalities["text"].values.shape[1]) == ((20_015, 24), 1386)


def test_nuswide_from_its_real_labels_and_generated_features(load, data_dir, tmp_path):
    shutil.copyfile(data_dir / "nuswide" / "tc10_labelList.mat", tmp_path / "tc10_labelList.mat")
    for name in ("XAll", "YAll"):
        scipy.io.savemat(
            tmp_path / f"nus-wide-tc10-{name.lower()}.mat", {name: np.ones((186_577, 2), np.uint8)}
        )
    dataset = load(tmp_path, name="nuswide")
    assert (len(dataset.query), len(dataset.database), len(dataset.train)) == (2100, 184_477, 10_500)


@pytest.mark.parametrize("name", ["fashion", "flickr8k", "mirflickr", "nuswide"])
def test_a_missing_set_says_where_it_is_to_be_had(load, tmp_path, monkeypatch, name):
    for variable in ("RDCMH_DATA_DIR", "RDCMH_CACHE_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    manual = (Path(__file__).parents[3] / "docs" / "datasets.md").read_text()
    for paths in ((), (tmp_path,)):
        with pytest.raises(RdcmhError) as error:
            load(*paths, name=name)
        assert re.findall(r"https://\S+", str(error.value))[-1] in manual
