import pytest

from rdcmh_jax.data.images.listing import LeftOut, walk_pictures


def walked(root):
    left_out = LeftOut()
    return [path for path, _ in walk_pictures(root, left_out)], left_out


@pytest.mark.parametrize("root", ["Pictures", "backup.zip"])
@pytest.mark.parametrize(
    ("library", "original", "previews"),
    [
        ("Photos Library.photoslibrary", "originals/0", "resources/derivatives/masters resources/renders"),
        ("iPhoto Library.photolibrary", "Masters/2012", "Previews/2012 Data.noindex"),
        ("Trips.aplibrary", "Masters", "Previews"),
        ("Studio.cocatalog", "Originals", "Cache/Previews"),
    ],
)
def test_a_photo_librarys_previews_are_left_out(lay_out, root, library, original, previews):
    paths = [f"{library}/{folder}/a.jpg" for folder in (original, *previews.split())]
    path = lay_out(root, dict.fromkeys([*paths, "resources/b.jpg"], b"x"))
    found, left_out = walked(path)
    assert found == [paths[0], "resources/b.jpg"]
    assert library in left_out.notes[0]
    if path.is_dir():
        assert walked(path / library)[0] == [f"{original}/a.jpg"]
        assert walked(path / library / previews.split()[0])[0] == ["a.jpg"]


@pytest.mark.parametrize("root", ["photos", "photos.tar"])
def test_what_is_not_read_is_counted_by_kind(lay_out, encoded, root):
    names = "a.CR3 a.CR3.xmp a.JPG b.nef c/d.DNG c/e.mp4 c/f.MOV g.psd h.jxl notes.txt LICENSE ._b.nef"
    found, left_out = walked(lay_out(root, dict.fromkeys(names.split(), b"BMW") | {"bare": encoded()}))
    assert found == ["a.JPG", "bare"]
    assert left_out.notes == (
        "Not read: 3 RAW photos (CR3, DNG, NEF), 2 of them without a picture of the same name; "
        "2 other pictures (JXL, PSD); 2 videos (MOV, MP4). Export pictures as JPEG to include them.",
    )


def test_closed_folders_and_broken_links_are_reported(lay_out, close_folder, tmp_path):
    root = lay_out("photos", {"a.jpg": b"x", "closed/b.jpg": b"x"})
    (tmp_path / "mount").mkdir()
    (root / "empty").mkdir()
    for name, target in {
        "disk": "gone",
        "c.jpg": "gone.jpg",
        "mounted": "mount",
        "loop": "photos/loop",
    }.items():
        (root / name).symlink_to(tmp_path / target)
    close_folder(root / "closed")
    found, left_out = walked(root)
    assert found == ["a.jpg"]
    assert list(left_out.unreadable) == [
        str(root / name) for name in ("c.jpg", "closed", "disk", "loop", "mounted")
    ]
    assert "Permission denied" in left_out.warnings[0]
