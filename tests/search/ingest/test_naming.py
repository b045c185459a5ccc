"""Which item a file is, as folders change and sources mix."""

import os
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pytest

from rdcmh_jax import Index, RdcmhError

BUILD = "index --workdir model --out index --data"
ADD, SYNC = (f"index --out index --{mode} --data" for mode in ("add", "sync"))
TYPED = "Tür/grün"
SAVED = unicodedata.normalize("NFD", TYPED)
MIXED = "Tür/" + SAVED.partition("/")[2]


def test_a_macs_file_name_is_found_as_it_is_typed(run, put, colours):
    put(f"photos/{SAVED}.jpg", "green")
    put("photos/other.jpg", "red")
    run(BUILD, "photos")
    assert colours() == {TYPED: "green", "other": "red"}
    assert "other" in run("search index --target image --id", SAVED)
    assert "1 items: 1 removed" in run("remove index", SAVED, TYPED)


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("stored", [TYPED, SAVED, MIXED])
def test_an_id_matches_in_any_form_and_keeps_its_own(shop, tmp_path, stored, released, as_released):
    shop.add(stored, text="red")
    if released:
        as_released(tmp_path / "shop")
    assert all(asked in shop for asked in (TYPED, SAVED, MIXED)) and "Tur/grun" not in shop
    for asked in (TYPED, SAVED, MIXED):
        shop.add(asked, text="blue")
        assert shop.codes("text")[0] == [*"rgb", stored]
    assert (shop.remove(MIXED), TYPED in shop) == (1, False)
    with pytest.raises(RdcmhError, match="more than once"):
        shop.add([TYPED, SAVED], text=["red", "red"])


def test_twins_keep_their_ids_whichever_comes_or_goes(run, put, colours):
    put("photos/logo.jpg", "red")
    put("photos/logo.png", "blue")
    assert "same name but for its suffix or folder: 1 item(s), such as 'logo.png'" in run(BUILD, "photos")
    os.remove("photos/logo.jpg")
    assert "such as 'logo'. --sync" in run(ADD, "photos")
    assert colours() == {"logo": "red", "logo.png": "blue"}
    run(SYNC, "photos")
    put("photos/tree.png", "green")
    run(SYNC, "photos")
    put("photos/tree.jpg", "red")
    run(SYNC, "photos")
    assert colours() == {"logo.png": "blue", "tree": "green", "tree.jpg": "red"}
    os.rename("photos", "moved")
    assert "0 added, 0 updated, 0 removed, 3 unchanged. Encoded 0." in run(SYNC, "moved")


def test_a_second_card_is_warned_of_and_the_advice_keeps_both(run, put, colours):
    put("cardA/IMG_0001.jpg", "red")
    put("cardB/IMG_0001.jpg", "blue")
    run(BUILD, "cardA")
    assert "warning" not in run(ADD, "cardA")
    warned = run(ADD, "cardB")
    assert (
        "warning: Replaced by a different picture with the same id: 1 item(s), such as 'IMG_0001'" in warned
    )
    assert "give both folders at once: --data" in warned
    run(ADD, "cardA", "cardB")
    assert colours() == {"IMG_0001": "blue", "cardA/IMG_0001": "red"}
    assert "2 unchanged" in run(SYNC, "cardB", "cardA")


def test_ids_do_not_depend_on_the_other_subfolders(run, put, colours):
    put("photos/2023/a.jpg", "red")
    run(BUILD, "photos")
    put("photos/2024/a.jpg", "blue")
    assert "1 added, 1 replaced" in run(ADD, "photos")
    assert "0 added, 1 replaced" in run(ADD, "photos/2024")
    assert colours() == {"2023/a": "red", "2024/a": "blue"}


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("cell", ["12.png", "photos/12.png"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_tables_file_name_and_a_folders_id_are_one_item(run, put, order, cell, released, as_released):
    put("photos/12.png", "red")
    Path("shop.csv").write_text(f"photo,title\n{cell},a red hat\n")
    first, second = [("shop.csv", "--images", "photos"), ("photos",)][::order]
    run(BUILD, *first)
    if released:
        as_released("index")
    assert "1 items: 0 added, 1 replaced" in run(ADD, *second)


def test_a_tables_own_id_is_not_taken_over_by_its_picture(run, put, colours):
    put("photos/12.png", "red")
    Path("shop.csv").write_text("sku,photo,title\nA1,12.png,a red hat\n")
    run(BUILD, "shop.csv", "--images", "photos")
    run(ADD, "photos")
    assert colours() == {"A1": "red", "12": "red"}


def test_a_released_index_keeps_its_ids(run, put, colours, colour_model, as_released):
    """Release 0.1 left out the shared folder, numbered twins and kept a Mac's spelling."""
    mac = unicodedata.normalize("NFD", "grün")
    files = {"logo": "logo.jpg", "logo (2)": "logo.png", mac: f"{mac}.jpg", "gone": "gone.jpg", "b": "b.jpg"}
    for name, colour in zip(files.values(), ("red", "blue", "green", "red", "red"), strict=True):
        put(f"photos/2023/{name}", colour)
    with Index.create("index", colour_model) as index:
        paths = [f"photos/2023/{name}" for name in files.values()]
        index.add(list(files), image=paths, fields={"file": list(files.values())})
    as_released("index")
    os.remove("photos/2023/gone.jpg")
    os.remove("photos/2023/logo.jpg")
    put("photos/2024/b.jpg", "blue")
    assert "1 added, 0 updated, 2 removed, 3 unchanged. Encoded 1." in run(SYNC, "photos")
    assert colours() == {"logo (2)": "blue", mac: "green", "b": "red", "2024/b": "blue"}
    assert "4 unchanged" in run("index --out index --sync")


def test_an_archives_pictures_are_named_and_synced(run, picture, colours):
    def pack(**members):
        with zipfile.ZipFile("photos.zip", "w") as archive:
            for name, colour in members.items():
                archive.writestr(f"images/{name}.png", picture(colour))

    pack(a="red", b="green")
    run(BUILD, "photos.zip")
    pack(b="blue", a="red", c="yellow")
    assert "1 added, 1 updated, 0 removed, 1 unchanged. Encoded 2." in run(SYNC, "photos.zip")
    assert colours() == {"a": "red", "b": "blue", "c": "yellow"}


def test_row_numbers_never_replace_other_items(run, sign_model, colours):
    np.savez("first.npz", text=np.array(["red hat", "blue hat"]))
    np.savez("second.npz", text=np.array(["", "green bag"]))
    run(BUILD, "first.npz")
    assert "row numbers would replace other items, such as '1'" in run(ADD, "second.npz", status=2)
    Path("new.csv").write_text("title\nred cap\n")
    run(ADD, "new.csv")
    Path("new.csv").write_text("title\nred cap\ngreen cap\n")
    assert "1 added, 1 replaced" in run(ADD, "new.csv")
    Path("new.csv").write_text("title\nblue scarf\n")
    assert "--id" in run(ADD, "new.csv", status=2)
    assert list(colours(modality="text").values()) == ["red", "blue", "red", "green"]


def test_ids_have_one_limit(run, shop):
    Path("long.csv").write_text(f"id,title\n{'x' * 1024},red cap\n")
    run(BUILD, "long.csv")
    assert "x" * 1024 in Index.open("index") and shop.add("x" * 1024, text="red") == 1
    with pytest.raises(RdcmhError, match="1,024"):
        shop.add("x" * 1025, text="red")
