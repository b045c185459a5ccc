import io
import json

import numpy as np
import pytest
from PIL import Image

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.load import only_pictures

NUMBERS = list(range(12))
CAPTIONS = [f"a red thing, number {n}" for n in NUMBERS]


@pytest.mark.parametrize("root", ["shard.tar", "unpacked"])
@pytest.mark.parametrize(
    ("photo", "others", "text"),
    [
        ("jpg", "seg.png", "txt"),
        ("jpg", "png", "txt"),
        ("0.jpg", "1.jpg", "txt"),
        ("left_img.jpg", "right_img.jpg depth.png", "metadata.json"),
        ("left_img.jpg", "", "en.txt"),
        ("rgb.png", "mask.png", "caption.txt"),
    ],
)
def test_a_sample_is_every_file_with_one_name(
    load, lay_out, encoded, photo_numbers, root, photo, others, text
):
    files = {}
    for n in NUMBERS:
        files |= {f"v1.0/{n:04d}.{key}": encoded(20) for key in others.split()}
        files[f"v1.0/{n:04d}.{photo}"] = encoded(n)
        files[f"v1.0/{n:04d}.{text}"] = (
            json.dumps({"image_id": n, "caption": CAPTIONS[n]}) if "json" in text else CAPTIONS[n]
        )
    path = lay_out(root, files)
    dataset = load(path)
    assert (photo_numbers(dataset), dataset.modalities["text"].values) == (NUMBERS, CAPTIONS)
    if others:
        chosen = load(path, image_column=others.split()[0])
        assert (photo_numbers(chosen), chosen.warnings) == ([20] * 12, ())


def test_masks_are_left_out_of_a_shard_without_captions(collect, lay_out, encoded, photo_numbers):
    files = {
        f"{n:02d}.{key}": encoded(n if key == "jpg" else 20) for n in NUMBERS for key in ("jpg", "mask.png")
    }
    del files["11.jpg"]
    tar = lay_out("shard.tar", files)
    assert only_pictures(DataConfig(paths=(tar,))) == []
    assert photo_numbers(collect(tar)) == NUMBERS[:-1]


@pytest.mark.parametrize("root", ["photos.tar", "photos"])
@pytest.mark.parametrize("with_captions", [False, True])
@pytest.mark.parametrize("pattern", ["{kind}.{n}", "2024.0{half}.{n}", "Shot at 10.{n}.0{half}"])
def test_dots_in_the_names_of_photos_make_no_samples(collect, lay_out, encoded, root, pattern, with_captions):
    stems = [pattern.format(kind=("cat", "dog")[n % 2], half=n % 2, n=n // 2) for n in NUMBERS]
    files = {f"{stem}.jpg": encoded() for stem in stems}
    files |= {f"{stem}.txt": "a pet" for stem in stems if with_captions}
    assert sorted(collect(lay_out(root, files)).ids) == sorted(stems)


@pytest.mark.parametrize(
    "pattern",
    [
        "{}.npz",
        "{}.png.npy",
        "{}_0512x0512_sdxl.npz",
        "{}.safetensors",
        "{}.csv",
        "latents_cache.npy",
        "../features/{}.npy",
    ],
)
def test_a_file_that_belongs_to_one_picture_is_no_modality(load, lay_out, encoded, photo_numbers, pattern):
    latent = io.BytesIO()
    np.save(latent, np.ones((4, 8, 8)))
    files = {}
    for n in NUMBERS:
        files |= {f"train/p{n:02d}.png": encoded(n), f"train/p{n:02d}.txt": CAPTIONS[n]}
        files["train/" + pattern.format(f"p{n:02d}")] = (
            b"x,y\n1,2\n" if "csv" in pattern else latent.getvalue()
        )
    root = lay_out("set", files)
    for dataset in (load(root), load(root / "train")):
        assert (photo_numbers(dataset), dataset.modalities["text"].values) == (NUMBERS, CAPTIONS)


def test_captions_and_keywords_inside_photos_are_text_and_labels(load, lay_out, encoded):
    def photo(n):
        exif = Image.Exif()
        exif.update({270: CAPTIONS[n], 272: "D90", 0x9C9E: f"Bags, small;Year {n % 2}".encode("utf-16-le")})
        return encoded(n, "JPEG", exif=exif)

    root = lay_out("photos", {f"{n:02d}.jpg": photo(n) for n in NUMBERS})
    dataset = load(root)
    assert (dataset.modalities["text"].values, dataset.label_names) == (
        CAPTIONS,
        ("Bags, small", "Year 0", "Year 1"),
    )
    assert load(root, labels=("camera",)).label_names == ("D90",)
    lay_out("photos", {f"{n:02d}.txt": "from a file" for n in range(6)})
    assert load(root).modalities["text"].values == ["from a file"] * 6 + CAPTIONS[6:]


@pytest.mark.parametrize("suffix", ["", ".bin", ".jpg_large", ".php"])
@pytest.mark.parametrize(
    ("header", "cell", "images"),
    [
        ("filepath", "blobs/{}", ""),
        ("key", "blobs/{}", "blobs"),
        ("blob", "{}", "blobs.zip"),
        ("url", "https://a.example/{}?w=9", "blobs"),
    ],
)
def test_a_file_that_a_table_names_is_known_by_its_content(
    load, lay_out, encoded, photo_numbers, tmp_path, suffix, header, cell, images
):
    names = [f"a9f{n}c{suffix}" for n in NUMBERS]
    lay_out(images or "blobs", {name: encoded(n) for n, name in enumerate(names)} | {"README": "BMW photos"})
    rows = "".join(f"A{n}\t{cell.format(names[n])}\t{CAPTIONS[n]}\n" for n in NUMBERS)
    (tmp_path / "items.tsv").write_text(f"id\t{header}\tcaption\n{rows}")
    assert photo_numbers(load(tmp_path / "items.tsv", images=images and str(tmp_path / images))) == NUMBERS


def test_a_backup_does_not_rival_its_picture(load, lay_out, encoded, photo_numbers):
    files = {f"{n}.png": encoded(n) for n in NUMBERS} | {f"{n}.png_original": encoded(20) for n in NUMBERS}
    files["items.tsv"] = "id\tcaption\n" + "".join(f"{n}\t{CAPTIONS[n]}\n" for n in NUMBERS)
    assert photo_numbers(load(lay_out("shop", files))) == NUMBERS


def test_a_spreadsheet_among_photos_is_their_table_only_if_it_names_them(collect, lay_out, encoded):
    photos = {f"Summer/DSC{n}.png": encoded(n) for n in NUMBERS}
    root = lay_out(
        "Pictures", photos | {"budget.csv": "title,cost\nfuel for the day,30\na bed for the night,80\n"}
    )
    assert only_pictures(DataConfig(paths=(root,))) == [root]
    assert (len(collect(root)), "budget.csv" in collect(root).notes[0]) == (12, True)
    (root / "budget.csv").write_text("photo,title\nDSC1,fuel for the day\nDSC2,a bed for the night\n")
    assert list(collect(root).modalities) == ["image", "text"]
