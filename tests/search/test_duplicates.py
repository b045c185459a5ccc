import io
import json

import numpy as np
import pytest
from PIL import Image, ImageDraw

from rdcmh_jax import Index, RdcmhError
from rdcmh_jax.search import duplicates, likeness


def scene(seed, size=(400, 300)):
    rng, pixels = np.random.default_rng(seed), np.full((size[1], size[0], 3), 30, np.uint8)
    for side, strength in ((5, 120), (50, 70)):
        layer = Image.fromarray(rng.integers(strength, size=(side, side, 3), dtype=np.uint8))
        pixels += np.asarray(layer.resize(size, Image.Resampling.BICUBIC))
    return Image.fromarray(pixels)


def saved(picture, scale=1, quality=85):
    file = io.BytesIO()
    size = round(scale * picture.width), round(scale * picture.height)
    picture.resize(size, Image.Resampling.LANCZOS).save(file, "JPEG", quality=quality)
    return Image.open(file)


def marked(picture, side, colour="black"):
    copy = picture.copy()
    ImageDraw.Draw(copy).rectangle((100, 100, 100 + side, 100 + side), colour)
    return copy


@pytest.mark.parametrize(("scale", "quality"), [(1, 35), (0.37, 80), (0.71, 60), (2, 90)])
def test_a_picture_saved_again_or_resized_is_a_copy(scale, quality):
    for seed in range(3):
        pair = scene(seed), saved(scene(seed), scale, quality)
        assert likeness.are_copies(*pair)
        assert np.linalg.norm(np.subtract(*map(likeness.sketch, pair))) < likeness.SKETCH_RADIUS


def test_bursts_edits_shades_and_blanks_are_not_copies():
    picture = scene(0)
    pairs = {
        "moved": (picture.crop((0, 0, 398, 300)), picture.crop((2, 0, 400, 300))),
        "a blink": (picture, marked(picture, 5)),
        "another shade": (marked(picture, 30, (200, 60, 60)), marked(picture, 30, (180, 60, 110))),
        "squeezed": (picture, picture.resize((300, 300))),
        "blank": (Image.new("RGB", (80, 60), "white"), Image.new("RGB", (40, 30), "white")),
        "dark": tuple(scene(seed).point(lambda level: level // 50) for seed in (1, 2)),
        "one pixel": (picture.resize((1, 1)),) * 2,
    }
    assert [name for name, pair in pairs.items() if likeness.are_copies(*pair)] == []


def test_a_crowd_of_look_alikes_costs_a_few_comparisons_each():
    asked = []
    groups = duplicates.group_copies(
        np.random.default_rng(0).random((1000, 18)) / 9, lambda *x: asked.append(x)
    )
    assert len(groups) == 1000 and 1000 < len(asked) == len(set(asked)) <= 1000 * duplicates.CANDIDATES


def test_many_copies_make_one_group_and_a_slow_film_does_not():
    sketches = np.arange(100)[:, None] * np.full(18, 0.001)
    assert len(duplicates.group_copies(sketches, lambda *_: True)) == 1
    assert max(map(len, duplicates.group_copies(sketches, lambda a, b: abs(a - b) == 1))) <= 3


def test_the_command_lists_copies_and_looks_at_the_files_for_what_thumbnails_hide(
    rdcmh, tiny_siglip, tmp_path
):
    photos, folder, large = tmp_path / "photos", tmp_path / "index", scene(1, (1603, 1201))
    photos.mkdir()
    pictures = {"a.png": scene(0), "a small.jpg": saved(scene(0), 0.5), "a too.png": scene(0), "b.png": large}
    pictures |= {"b small.jpg": saved(large, 0.6), "b blink.png": marked(large, 3)}
    pictures |= {f"blank {side}.png": Image.new("RGB", (side, side)) for side in (20, 40)}
    for name, picture in pictures.items():
        picture.save(photos / name, quality=90, compress_level=1)
    assert rdcmh("index", photos, "--out", folder, "--model", tiny_siglip)[0] == 0
    expected = [["a", "a small", "a too"], ["b", "b small"]]
    status, out, _ = rdcmh("duplicates", folder, "--json")
    assert status == 0 and list(map(sorted, json.loads(out))) == expected
    lines = [line.split() for line in rdcmh("duplicates", folder)[1].splitlines()]
    assert len(lines) == 7 and ["2", "b", "1603", "1201", str(photos / "b.png")] in lines

    photos.rename(tmp_path / "unplugged")
    with Index.open(folder) as index:
        assert [len(group) for group in index.duplicates()] == [3, 3]
        index.remove([name[:-4] for name in pictures])
        assert index.duplicates() == []


def test_an_index_of_vectors_has_nothing_to_compare(tmp_path):
    with Index.build(tmp_path, np.eye(4)) as index, pytest.raises(RdcmhError, match="holds no pictures"):
        index.duplicates()
