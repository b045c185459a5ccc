"""The manual's commands and examples, run as they are written."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from rdcmh_jax import Config
from rdcmh_jax.cli.config_flags import split_config_flags
from rdcmh_jax.cli.main import build_parser
from rdcmh_jax.config.overrides import override

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = {"rdcmh": [], "python train.py": ["train"], "python eval.py": ["eval"]}
SHORT = ["--config.train.steps=100", "--config.bits=32", "--queries=6"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        for program, start in PROGRAMS.items():
            if f"{line} ".startswith(f"{program} "):
                yield start + shlex.split(line.removeprefix(program).partition(" | ")[0], comments=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_have_real_flags_and_settings(page):
    for command in commands(page):
        arguments, settings = split_config_flags(command)
        build_parser(arguments[0]).parse_args(arguments)
        override(Config(), settings)
    for name in re.findall(r"python -m benchmarks\.(\w+)", page.read_text(encoding="utf-8")):
        assert (ROOT / "benchmarks" / f"{name}.py").is_file()


def test_the_table_of_settings_follows_the_code():
    lines = runpy.run_path(str(ROOT / "docs" / "generate_settings.py"))["lines"]()
    assert (ROOT / "docs" / "settings.md").read_text(encoding="utf-8") == "\n".join(lines) + "\n", "make docs"


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    linked = {ROOT / path for path in re.findall(r"\]\(([\w./-]+)[#)]", (ROOT / "README.md").read_text())}
    assert all(path.exists() for path in linked)
    assert set(PAGES) - linked == {ROOT / "README.md", ROOT / "docs" / "index.md"}


@pytest.fixture
def shop(toy_table, tmp_path, monkeypatch):
    """A folder with the files that the manual's examples name."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(toy_table / "photos", "photos")
    rows = (toy_table / "items.csv").read_text().splitlines()[1:]
    rows = [f"{row},{('bags', 'shoes')[number % 2]},{number}" for number, row in enumerate(rows)]
    Path("shop.csv").write_text("\n".join(["id,title,colour,type,price", *rows]))
    for name in ("bag.jpg", "shoe.jpg", "query.jpg"):
        shutil.copy("photos/0.png", name)


def test_a_shop_is_trained_on_and_searched(shop, rdcmh, tiny_siglip):
    outputs = {}
    for command in commands("README.md"):
        if "shop" in " ".join(command) and command[0] != "serve":
            words = [tiny_siglip if word == "siglip2" else word for word in command]
            status, outputs[command[0]], errors = rdcmh(*words, *SHORT * (command[0] == "train"))
            assert status == 0, errors
    assert list(outputs) == ["inspect", "train", "index", "search"]
    assert "a red bag" in outputs["search"].splitlines()[2]

    shutil.rmtree("shop-index")
    names = {}
    exec(blocks("docs/search.md", "python")[0], names)
    assert names["hit"].id == "a1" and len(names["index"]) == 1


def test_the_examples_of_extending_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, examples = {"__name__": __name__}, blocks("docs/extending.md", "python")
    for example in examples:  # they hold their own assertions
        exec(example, names)


def test_the_guide_to_embeddings_runs(rdcmh, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    embeddings = np.random.default_rng(0).normal(size=(60, 16))
    files = {"embeddings": embeddings, "sample": embeddings[::2], "queries": embeddings[7:8]}
    for name, rows in files.items():
        np.save(name, rows)
    for page in ("README.md", "docs/embeddings.md"):
        shutil.rmtree("vectors", ignore_errors=True)
        asked = [command for command in commands(page) if "vectors" in command]
        (built, _, _), (_, hits, _), (measured, _, _) = (rdcmh(*command) for command in asked)
        assert (built, measured, hits.splitlines()[2].split()[1]) == (0, 0, "7")
    names = files | {"query": embeddings[7]}
    exec(blocks("docs/embeddings.md", "python")[0], names)
    assert names["hits"][0].id == "7"
    exec(blocks("docs/embeddings.md", "python")[1], names)
    assert names["rows"][0, 0] == 7


def test_the_guide_to_photos_runs_from_top_to_bottom(shop, rdcmh, tiny_siglip, capsys):
    Path("photos").rename("Pictures")
    Path("Pictures/1.png").rename("Pictures/IMG_20230617.png")
    for command in commands("docs/photos.md"):
        words = [word.removeprefix("~/") for word in command]
        if command[0] != "serve":
            status, _, errors = rdcmh(*words, *["--model", tiny_siglip] * (command[0] == "index"))
            assert status == 0, errors
    exec(blocks("docs/photos.md", "python")[0], {})
    assert len(capsys.readouterr().out.splitlines()) == 5


def test_numpy_alone_gives_a_runs_map(rdcmh, toy_features, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, table, _ = rdcmh("train", "--data", toy_features, "--workdir", "runs/wiki", "--config.method=cca-itq")
    names = {}
    exec(blocks("docs/evaluation.md", "python")[0], names)
    assert f"{np.mean(names['precisions']):.4f}" in table


def test_shards_in_faiss_find_what_the_hasher_does():
    pytest.importorskip("faiss")
    embeddings = np.random.default_rng(0).normal(size=(200, 16)).astype(np.float32)
    names = {"embeddings": embeddings, "queries": embeddings[::10]}
    exec(blocks("docs/scaling.md", "python")[0], names)
    assert names["rows"][:, 0].tolist() == list(range(0, 200, 10))
