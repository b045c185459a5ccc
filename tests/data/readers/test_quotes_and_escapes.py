import csv
import itertools

import pytest

TEXTS = [f"a soft red bag of size {n}" for n in range(12)]


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", "|"])
@pytest.mark.parametrize(
    "header", ["image caption", "caption image", "id caption price", "sku price caption"]
)
@pytest.mark.parametrize(("first", "last"), [(2, 6), (0, 11), (3, 4)])
def test_rows_do_not_merge_between_two_stray_quotes(collect, tmp_path, delimiter, header, first, last):
    texts = list(TEXTS)
    texts[first], texts[last] = '"Storm green rain coat', 'brown felt cap with brim 3"'
    rows = [
        {"image": f"p{n}.jpg", "caption": texts[n], "id": str(n), "sku": f"A-{n}", "price": "9.5"}
        for n in range(12)
    ]
    lines = [header.split(), *([row[name] for name in header.split()] for row in rows)]
    (tmp_path / "a.txt").write_text("".join(delimiter.join(line) + "\n" for line in lines))
    dataset = collect(tmp_path / "a.txt")
    assert (dataset.modalities["text"].values, dataset.damage) == (texts, ())


def test_stray_quotes_in_two_cells_of_one_row(collect, tmp_path):
    rows = "".join(f"{n}\t{text}\tsmall\n" for n, text in enumerate(TEXTS))
    (tmp_path / "a.tsv").write_text(f'id\ttitle\tsize\n{rows}12\t"Storm coat\t3"\n')
    assert collect(tmp_path / "a.tsv").fields["size"][-1] == '3"'


@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
def test_a_cell_that_really_spans_lines_stays_whole(collect, tmp_path, delimiter):
    pieces = ["soft, warm; red", "2, blue", 'a 3" brim', "Sizes:", "10; 20, 30", "10,20", ""]
    texts = ["A hat. " + "\n".join(each).strip() for each in itertools.permutations(pieces, 3)]
    with (tmp_path / "a.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows([("id", "title"), *enumerate(texts)])
    assert collect(tmp_path / "a.csv").modalities["text"].values == texts


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        (r"A coat.\nWaterproof lining.", "A coat.\nWaterproof lining."),
        (r"Care:\r\nwash cold\n\ndry flat\tnever iron", "Care:\nwash cold\n\ndry flat never iron"),
        (r"Waterproof\nWindproof", "Waterproof\nWindproof"),
        (r"<p>A coat.</p>\n<p>Warm</p>", "A coat. Warm"),
        ("A coat._x000D_ Warm", "A coat. Warm"),
        (r"Saved in C:\new\table", None),
        (r"The \nu particle at 2\times speed", None),
        (r"AC\DC \ Live", None),
        (r"A literal \\n stays", None),
    ],
)
def test_escaped_line_breaks(collect, tmp_path, cell, expected):
    with (tmp_path / "a.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [("id", "text", "image", "care"), (1, cell, r"my shop\new.jpg", r"Wash it.\nDry")]
        )
    dataset = collect(tmp_path / "a.csv", text=("text",))
    assert dataset.modalities["text"].values == [expected or cell]
    assert (dataset.fields["image"], dataset.fields["care"]) == ([r"my shop\new.jpg"], ["Wash it.\nDry"])
