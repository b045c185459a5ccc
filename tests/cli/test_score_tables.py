import json

import numpy as np
import pytest

from rdcmh_jax.cli.tables import format_scores, format_table
from rdcmh_jax.evaluation.codes import Codes
from rdcmh_jax.evaluation.scoring import score

CODE = np.array([[0], [255]], np.uint8)


def test_wide_and_combining_characters_align_and_numbers_go_right():
    assert format_table(["name", "n"], [["红色包", 5], ["cafe\u0301", "1,200"]]).splitlines() == [
        "name        n",
        "------  -----",
        "红色包      5",
        "cafe\u0301    1,200",
    ]


def test_a_cell_cannot_steer_the_terminal():
    assert format_table(["a"], [["\x1b[2J\r\nb\u202e\x9b"]]).splitlines()[2:] == [r"\x1b[2J b\u202e\x9b"]


def test_a_table_without_rows_keeps_its_header():
    assert format_table(["id", "text"], []) == "id  text\n--  ----"


@pytest.mark.slow
def test_scores_stand_beside_chance():
    labels = np.array([[1], [0]], np.uint8)
    lines = format_scores(score(Codes(8, {"image": CODE}, {"text": CODE}, labels, labels))).splitlines()
    assert " ".join(lines[2].split()) == "image -> text encoded 0.5000 0.5000 0.5000 0.2500 0.3750 / 0.4077"
    assert lines[-2] == "encoded: 1 of 2 queries have nothing relevant and score 0."
    assert lines[-1].startswith("encoded: 1 of 2 items have no label")


def test_unlabeled_items_are_owned_up_to_with_the_score_among_the_rest():
    query = {"image": CODE[:1]}
    partly = score(Codes(8, query, {"text": CODE}, np.ones((1, 1)), np.array([[0], [1]])))
    assert partly["results"][0]["map"] == 0.5
    assert partly["results"][0]["among_labeled"] == {"database_items": 1, "map": 1, "ndcg@100": 1}
    assert "1 of 2 items have no label" in format_scores(partly)
    assert format_scores(partly).endswith("image -> text 1.0000.")
    assert "no label" not in format_scores(
        score(Codes(8, query, {"text": CODE}, np.ones((1, 1)), np.ones((2, 1))))
    )


def test_pairs_are_shown_by_recall():
    none = np.zeros((2, 0), np.uint8)
    lines = format_scores(score(Codes(8, {"image": CODE, "text": CODE[::-1]}, {}, none, none))).splitlines()
    row = dict(zip(lines[0].split()[1:], lines[2].split()[3:], strict=False))
    assert (row["mAP"], row["R@1"], row["R@10"]) == ("0.5000", "0.0000", "1.0000")


def test_own_pair_recall_stands_beside_the_label_metrics_and_notes_below():
    codes = dict.fromkeys(("image", "text"), np.tile(CODE, (60, 1)))
    labels = np.tile(np.eye(2, dtype=np.uint8), (60, 1))
    lines = format_scores(score(Codes(8, codes, codes, labels, labels))).splitlines()
    assert lines[0].split()[-4:-1] == ["R@1", "R@5", "R@10"]
    assert (lines[2].split()[-6:-3], lines[5].split()[-6:-3]) == (["-"] * 3, ["0.0167", "0.0833", "0.1667"])
    assert lines[-1].startswith("120 items share 2 image codes")


def test_collapsed_codes_of_another_method_get_the_warning_that_training_gives(tmp_path, rdcmh):
    classes = np.arange(40) // 10
    np.savez(tmp_path / "a.npz", qBX=np.ones((40, 8)), rBY=np.ones((40, 8)), qL=classes, rL=classes)
    status, output, errors = rdcmh("eval", "--codes", tmp_path / "a.npz", "--json")
    assert status == 0
    assert "100% of the database has one and the same text code." in json.loads(output)["warnings"]
    assert "100% of the queries have one and the same image code" in errors


def test_a_flag_assigns_variables_and_another_adds_a_cut_off(tmp_path, rdcmh):
    database = [[1, 1], [1, -1], [-1, -1]]
    np.savez(tmp_path / "a.npz", a=[[1, 1]], b=database, c=[[1, 0]], d=[[1, 0], [0, 1], [1, 0]], epoch=3)
    variables = "query_image=a,database_text=b,query_labels=c,database_labels=d"
    _, output, errors = rdcmh("eval", "--codes", tmp_path / "a.npz", "--variables", variables, "--cutoffs", 2)
    header, _, row = (line.split() for line in output.splitlines()[:3])
    assert (header[2], row[4]) == ("mAP", "0.8333") and (header[4], row[6]) == ("mAP@2", "1.0000")
    assert "Not used: epoch. To use one, assign it in --variables" in errors
