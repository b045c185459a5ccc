import argparse
import json

import pytest
from PIL import Image

from rdcmh_jax.cli import inspect
from rdcmh_jax.cli.commands import spell
from rdcmh_jax.cli.data_flags import data_overrides
from rdcmh_jax.errors import RdcmhError


def parse(line):
    parser = argparse.ArgumentParser()
    inspect.add_arguments(parser)
    parser.set_defaults(spell=spell)
    return parser.parse_args(line.split())


@pytest.fixture(autouse=True)
def shop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shots").mkdir()
    for number in range(15):
        Image.new("RGB", (6, 8)).save(f"shots/{number}.png")
    rows = [f"{number},a \x1b[31mred thing {number},{['hat', 'shoe'][number % 2]}" for number in range(16)]
    (tmp_path / "shop.csv").write_text("\n".join(["id,title,kind", *rows]))


def test_only_the_given_flags_are_overrides(tmp_path):
    assert data_overrides(parse("")) == {}
    assert data_overrides(
        parse("--data shop.csv --images shots --labels a,b --labels shots --queries 3")
    ) == {
        "paths": (str(tmp_path / "shop.csv"),),
        "images": str(tmp_path / "shots"),
        "labels": ("a", "b", "shots"),
        "queries": 3,
    }


def test_a_known_name_is_a_set_unless_it_is_a_path(tmp_path):
    assert data_overrides(parse("--data wiki --images V")) == {"name": "wiki", "images": "V"}
    (tmp_path / "wiki").mkdir()
    assert data_overrides(parse("--data wiki")) == {"paths": (str(tmp_path / "wiki"),)}


def test_json(capsys):
    inspect.run(parse("--data shop.csv --images shots --labels kind --json"))
    summary = json.loads(capsys.readouterr().out)
    assert (summary["items"], summary["labels"]) == (15, {"hat": 8, "shoe": 7})
    assert summary["modalities"]["image"] == {"kind": "image", "items": 15, "height": 8, "width": 6}
    assert summary["skipped"] == [{"reason": "no picture of that name", "count": 1, "examples": ["15"]}]
    assert summary["split"] == {"train": 12, "query": 3, "database": 12}


def test_text_shows_skips_and_notes_but_no_control_characters(capsys):
    inspect.run(parse("--data shop.csv --images shots"))
    shown = capsys.readouterr().out
    assert "1: no picture of that name" in shown
    assert "could serve: 'kind'" in shown
    assert "red thing 0" in shown
    assert "\x1b" not in shown


def test_what_cannot_be_trained_on_is_still_shown(capsys):
    inspect.run(parse("--data shots"))
    shown = capsys.readouterr().out
    assert "15 pictures" in shown
    assert "Training needs two modalities" in shown


def test_examples_name_their_picture_and_part(capsys, tmp_path):
    inspect.run(parse("--data shop.csv --images shots --json --examples 6"))
    examples = json.loads(capsys.readouterr().out)["examples"]
    assert [each["image"] for each in examples] == [
        str(tmp_path / f"shots/{each['id']}.png") for each in examples
    ]
    assert sorted(each["part"] for each in examples) == ["query"] * 3 + ["train"] * 3


def test_a_page_of_examples_keeps_text_as_text_and_replaces_only_its_own_kind(tmp_path):
    table = (tmp_path / "shop.csv").read_text().replace("thing 2,", "<script>alert(1)</script>,")
    (tmp_path / "shop.csv").write_text(table)
    for _ in range(2):
        inspect.run(parse("--data shop.csv --images shots --html look.html"))
    page = (tmp_path / "look.html").read_text("utf-8")
    assert page.count("data:image/jpeg;base64,") == 15
    assert "&lt;script&gt;alert(1)" in page
    assert "<script" not in page
    with pytest.raises(RdcmhError, match="is no page of examples"):
        inspect.run(parse("--data shop.csv --images shots --html shop.csv"))
    assert (tmp_path / "shop.csv").read_text() == table


def test_rows_without_a_picture_are_counted_even_if_they_were_all_the_queries(capsys, tmp_path):
    rows = [
        f"{'shots' if n < 15 else 'other'}/{n}.png,red thing {n},{'train' if n < 15 else 'test'}"
        for n in range(18)
    ]
    (tmp_path / "parts.csv").write_text("\n".join(["image,title,split", *rows]))
    inspect.run(parse("--data parts.csv --json"))
    summary = json.loads(capsys.readouterr().out)
    assert (summary["items"], summary["skipped"][0]["count"]) == (15, 3)
    assert "no usable query" in summary["cannot_train"]


def test_a_misspelt_file():
    with pytest.raises(RdcmhError, match=r"Did you mean 'shop\.csv'"):
        inspect.run(parse("--data shops.csv"))
