import os
import pickle
import tarfile
import unicodedata
import zipfile

import numpy as np
import pytest

from rdcmh_jax.data.images.archives import archive_members
from rdcmh_jax.data.images.pictures import PictureIndex, match_pictures
from rdcmh_jax.data.images.references import Images
from rdcmh_jax.errors import RdcmhError


def touch(root, files):
    for file in files.split():
        (root / file).parent.mkdir(parents=True, exist_ok=True)
        (root / file).touch()


@pytest.mark.parametrize(
    ("root", "files", "names", "expected", "warning"),
    [
        ("all", "train/0.jpg", "test/0.jpg", [None], ""),
        ("all", "train/0.jpg", "train/0.jpg 0.jpg all/train/0.jpg", ["train/0.jpg"] * 3, ""),
        ("train", "0.jpg", "test/0.jpg", [None], ""),
        ("cats", "0.jpg 1.jpg", "cats/0.jpg dogs/1.jpg", ["0.jpg", None], ""),
        ("all", "0.jpg", "cats/0.jpg dogs/0.jpg", [None, None], ""),
        ("all", "0.jpg cats/1.jpg", "cats/0.jpg", [None], ""),
        ("all", "old/cats/0.jpg cats/1.jpg", "cats/0.jpg", [None], ""),
        ("all", "0.jpg", "renamed/0.jpg", ["0.jpg"], "1 of 1 names find a picture only by ignoring a folder"),
        ("all", "007.jpg 8.jpg", "7 8", ["007.jpg", "8.jpg"], "1 of 2 names find a picture only as a number"),
        ("all", "a.JPG", "a.jpg", ["a.JPG"], "letter case: a.jpg is taken for a.JPG"),
        ("all", "a.jpg thumbs/a.jpg", "a thumbs/a.jpg", ["a.jpg", "thumbs/a.jpg"], ""),
    ],
)
def test_a_path_never_finds_a_picture_in_another_folder(tmp_path, root, files, names, expected, warning):
    touch(tmp_path / root, files)
    images, absent, warnings, _ = match_pictures(names.split(), PictureIndex(tmp_path / root), tmp_path)
    assert images.references == [file and tmp_path / root / file for file in expected]
    assert len(absent) == expected.count(None)
    assert [warning in each for each in warnings] == [True] * bool(warning)


@pytest.mark.parametrize("forms", [("NFC", "NFD"), ("NFD", "NFC")])
def test_names_match_in_either_unicode_form(tmp_path, forms):
    file, name = (unicodedata.normalize(form, "Tür/grün.jpg") for form in forms)
    touch(tmp_path, file)
    for index in (None, PictureIndex(tmp_path)):
        found = match_pictures([name], index, tmp_path)
        assert (found.images.present.all(), found.warnings) == (True, ())


def test_system_folders_are_left_out_with_a_note(tmp_path):
    touch(tmp_path, "a.jpg @eaDir/a.jpg/S.jpg #recycle/b.jpg x/$RECYCLE.BIN/c.jpg x/Thumbnails/a.jpg ._a.jpg")
    index = PictureIndex(tmp_path)
    assert list(index.files) == ["a.jpg"]
    assert index.notes[0].endswith("#recycle, $RECYCLE.BIN, @eaDir, Thumbnails.")
    assert list(PictureIndex(tmp_path / "x").paths) == ["Thumbnails/a.jpg"]


@pytest.mark.parametrize(("name", "mode"), [("all.tar", "w"), ("all.tgz", "w:gz")])
def test_a_tar_is_read_in_place(photos, tmp_path, name, mode):
    (photos / "000.txt").write_text("black")
    os.link(photos / "001.png", photos / "020.png")
    (photos / "021.png").symlink_to("002.png")
    with tarfile.open(tmp_path / name, mode) as archive:
        archive.add(photos, "./top")
    assert dict(archive_members(tmp_path / name))["top/000.txt"].read_bytes() == b"black"
    images = Images.of(PictureIndex(tmp_path / name).files.values()).without_unreadable()[0]
    assert images.load(np.arange(len(images)), (1, 1))[:, 0, 0, 0].tolist() == [*range(0, 200, 10), 10]

    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[: 2100 if mode == "w" else 200])
    with pytest.raises(RdcmhError, match="whole zip or tar"):
        archive_members(tmp_path / name)


def test_a_zips_member_can_be_sent_to_another_process(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("a.txt", "one")
        archive.writestr("b.txt", "two")
    first, second = (member for _, member in archive_members(tmp_path / "all.zip"))
    assert pickle.loads(pickle.dumps(second)).read_bytes() == b"two"
    assert first.stamp != second.stamp
