"""`rdcmh index FOLDER`, with a pretrained model and with what photos say of themselves."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rdcmh_jax import Index
from rdcmh_jax.data.images import references
from rdcmh_jax.search.ingest import metadata, sources, updating
from rdcmh_jax.search.store.folder import read_manifest

XMP = """<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description xmlns:dc="http://purl.org/dc/elements/1.1/">
<dc:description><rdf:Alt><rdf:li>{}</rdf:li></rdf:Alt></dc:description>
<dc:subject><rdf:Bag><rdf:li>holiday</rdf:li></rdf:Bag></dc:subject></rdf:Description></rdf:RDF></x:xmpmeta>"""


@pytest.fixture
def photos(run):
    Path("photos").mkdir()
    rng = np.random.default_rng(0)
    for month in range(1, 7):
        exif = Image.Exif()
        exif[0x010F], exif[0x0110] = "Acme", "Snap 3"
        exif.get_ifd(0x8769)[0x9003] = f"2024:{month:02}:01 09:30:00"
        exif.get_ifd(0x8825).update({1: "N", 2: (48.0, 30.0, 0.0), 3: "E", 4: (2.0, 15.0, 0.0)})
        pixels = rng.integers(256, size=(3, 4, 3), dtype=np.uint8)
        Image.fromarray(pixels).resize((400, 300)).save(f"photos/{month}.jpg", exif=exif)


def item(name):
    with Index.open("index") as index:
        return index.item(name)


def test_a_folder_needs_no_run_and_a_picture_finds_itself(photos, run, tiny_siglip, monkeypatch):
    from rdcmh_jax.model import pretrained

    load = pretrained.pretrained_model
    monkeypatch.setattr(pretrained, "pretrained_model", lambda name=tiny_siglip: load(str(name)))
    assert "6 added" in run("index photos --out index")
    manifest = read_manifest(Path("index"))
    assert (manifest.bits, manifest.has_embeddings) == (256, True)
    assert Index.open("index").search(image="photos/4.jpg")[0].id == "4"
    assert not list(Path("index").glob("*/model/*/*")) and not list(Path("index").glob("shards-*"))
    assert "6 unchanged" in run("index photos --out index --sync --model", tiny_siglip)
    Path("queries.txt").write_text("a dog\n\na red bag\n")
    shutil.rmtree("photos")
    assert "Encoded 0." in run("index --out index --rebuild --bits 64 --queries queries.txt --copy-weights")
    assert list(Path("index").glob("*/model/pretrained/**/*.*")) and read_manifest(Path("index")).bits == 64


def test_date_camera_and_size_are_fields_and_the_place_only_when_asked(photos, run, monkeypatch):
    run("index photos --model model --out index")
    shown = {
        "file": "6.jpg",
        "taken": "2024-06-01T09:30:00",
        "camera": "Acme Snap 3",
        "width": "400",
        "height": "300",
    }
    assert (item("6").fields, item("6").path) == (shown, os.path.abspath("photos/6.jpg"))
    assert {hit.id for hit in Index.open("index").search(text="red", where="taken>=2024-05")} == {"5", "6"}
    assert "6 updated, 0 removed, 0 unchanged. Encoded 0." in run("index --out index --sync --location")
    with monkeypatch.context() as patch:
        patch.setattr(metadata, "read_metadata", None)
        assert "6 unchanged" in run("index --out index --sync")
    assert item("6").fields == shown | {"latitude": "48.500000", "longitude": "2.250000"}
    run("index --out index --sync --no-location --fields taken")
    assert item("6").fields == {"taken": shown["taken"]}


def test_a_caption_and_keywords_follow_their_sidecar(photos, run):
    run("index photos --model model --out index")
    for caption in ("Grandmother at the harbour", "Grandfather"):
        Path("photos/2.jpg.xmp").write_text(XMP.format(caption))
        assert "1 updated, 0 removed, 5 unchanged. Encoded 0." in run("index --out index --sync")
        assert "6 unchanged" in run("index --out index --sync")
        assert (item("2").text, item("2").labels) == (caption, ["holiday"])
    assert Index.open("index").search(text="grandfather")[0].id == "2"
    os.remove("photos/2.jpg.xmp")
    run("index --out index --sync")
    assert (item("2").text, item("2").labels) == ("", [])


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_stopped_first_build_goes_on_where_it_stopped(photos, run, put, monkeypatch, contents, is_damaged):
    monkeypatch.setattr(sources, "PICTURES_A_SHARD", 2)
    write, written = updating.Update._write, []

    def write_one(*arguments):
        if written:
            raise KeyboardInterrupt
        written.append(write(*arguments))

    with monkeypatch.context() as patch:
        patch.setattr(updating.Update, "_write", write_one)
        run("index photos --model model --out index", status=130)
    if is_damaged:
        saved = next(Path("index").glob("shards-*/*"))
        saved.write_bytes(saved.read_bytes().replace(b"JFIF", b"JFIX", 1))
    put("photos/0.png", "red")  # It moves every later picture to another place in its shard.
    put("photos/1.jpg", "blue")
    decoded, decode = [], references.decode_image
    monkeypatch.setattr(
        references, "decode_image", lambda data, **options: decoded.append(data) or decode(data, **options)
    )
    assert "Went on from" in run("index photos --model model --out index")
    assert len(set(decoded)) in ((4, 5) if is_damaged else (4,))
    run("index photos --model model --out fresh")
    assert contents("index") == contents("fresh")


def test_a_folder_with_no_picture_says_why_and_leaves_nothing(run):
    Path("photos").mkdir()
    assert "holds no pictures" in run("index photos --out index", status=2)
    Path("photos/clip.mp4").write_bytes(b"video")
    assert "1 video (MP4)" in run("index photos --out index", status=2)
    assert "rdcmh index FOLDER_OR_FILE" in run("index --out index", status=2)
    assert "neither a folder nor" in run("index photos --out index --model ./nowhere", status=2)
    assert not Path("index").exists()
