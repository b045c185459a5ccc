from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from rdcmh_jax.evaluation.codes import Codes
from rdcmh_jax.evaluation.scoring import score
from rdcmh_jax.reports.report import write_report

MARKUP = "<script>$\\x{$ 图"
BITS = np.random.default_rng(0).random((40, 12)) > 0.3
PACKED = np.packbits(BITS, axis=1)
LABELS = np.eye(4, dtype=np.uint8)[np.arange(40) % 4]
BY_MODALITY = {"image": PACKED, MARKUP: PACKED[::-1]}
CODES = Codes(12, BY_MODALITY, BY_MODALITY, LABELS, LABELS)


class Page(HTMLParser):
    def __init__(self, path, codes, **changes):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        arguments = {"title": "run", "config": {}, "history": {}, "warnings": []} | changes
        write_report(path, metrics=score(codes), codes=codes, **arguments)
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts += filter(None, [data.strip()])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_the_report_is_whole_and_users_text_stays_text(tmp_path):
    history = {"step": [1, 2, 3], "loss": [1.0, 0.5, float("nan")], f"term {MARKUP}": [3.0, 2.0, 1.0]}
    config = {"data": {"path": MARKUP, "seed": 7}}
    page = Page(
        tmp_path / "r.html", CODES, title=MARKUP, config=config, history=history, warnings=["<b>dead"]
    )

    assert not {"script", "b"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    assert page.tags.count("svg") == 5 and "unseen: 40 queries search 40 items." in page.texts
    assert page.texts.index("<b>dead") < page.texts.index("Scores")
    assert {MARKUP, f"term {MARKUP}", "data.seed", "Bit balance"} <= set(page.texts)
    result = score(CODES)["results"][0]
    row = page.texts.index(f"image → {MARKUP}")
    values = result["map"], result["chance"]["map"], result["map_tie_aware"]
    assert page.texts[row + 1 : row + 5] == ["encoded", *(f"{value:.4f}" for value in values)]


def test_a_closed_form_method_scored_by_pairs(tmp_path):
    page = Page(
        tmp_path / "r.html", replace(CODES, query_labels=LABELS[:, :0], database_labels=LABELS[:, :0])
    )
    assert {"R@10", "Own-pair recall in the first k results"} <= set(page.texts)
    assert not {"Training", "Warnings", "encoded"} & set(page.texts)


@pytest.mark.slow
def test_a_quantizer_has_no_bits_or_radii_to_plot(tmp_path):
    codes = replace(CODES, codebooks=np.ones((2, 256, 12)), query_outputs={"image": 1.0 * BITS})
    page = Page(tmp_path / "r.html", codes)
    assert {"Codebook use", "Precision in the first k results"} <= set(page.texts)
    assert "Bit balance" not in page.texts


def test_share_of_ones():
    assert CODES.coder.usage(PACKED) == pytest.approx(BITS.mean(axis=0))
