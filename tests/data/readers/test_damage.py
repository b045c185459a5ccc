"""A source that lost rows in reading says so, and a whole one never does."""

import gzip
import io
import json

import pyarrow
import pyarrow.ipc
import pyarrow.parquet
import pytest

from rdcmh_jax.errors import RdcmhError

RECORDS = [{"id": f"A{n}", "title": f"a red, soft\nbag number {n}", "price": f"{n}9.50"} for n in range(6)]
CSV = "id,title,price\n" + "".join('{id},"{title}",{price}\n'.format(**each) for each in RECORDS)


def arrow(kind):
    table, stream = pyarrow.Table.from_pylist(RECORDS), io.BytesIO()
    if kind == "parquet":
        pyarrow.parquet.write_table(table, stream)
    else:
        with pyarrow.ipc.new_stream(stream, table.schema) as writer:
            writer.write_table(table, max_chunksize=2)
    return stream.getvalue()


FILES = {
    "a.csv": CSV.encode(),
    "last.csv": (
        "id,price,title\n" + "".join('{id},{price},"{title}"\n'.format(**each) for each in RECORDS)
    ).encode(),
    "a.tsv": ("id\ttitle\tprice\n" + "".join(f"A{n}\ta red bag {n}\t19\n" for n in range(6))).encode(),
    "a.jsonl": "".join(json.dumps(each) + "\n" for each in RECORDS).encode(),
    "a.json": json.dumps(RECORDS, indent=1).encode(),
    "a.csv.gz": gzip.compress(CSV.encode()),
    "a.parquet": arrow("parquet"),
    "a.arrow": arrow("arrow"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_table_cut_anywhere_inside_a_row_is_noticed(collect, tmp_path, name):
    path, data = tmp_path / name, FILES[name]
    path.write_bytes(data)
    whole = collect(path)
    assert (len(whole), whole.damage, whole.ends_mid_line) == (6, (), False)
    assert whole.columns == {"id": ("id",), "text": ("title",)}
    for size in range(len(data) - 2, 0, -8 if name.endswith(("parquet", "arrow")) else -1):
        path.write_bytes(data[:size])
        try:
            cut = collect(path, id="id", text=("title",))
        except RdcmhError:
            continue
        last = len(cut) - 1
        is_between_rows = all(
            cut.fields.get(key, [""] * 6)[last] == each[last] for key, each in whole.fields.items()
        )
        assert cut.damage or cut.ends_mid_line or is_between_rows, data[:size]
        assert cut.damage or not name.endswith("arrow")


@pytest.mark.parametrize(
    ("rest", "sign"),
    [
        ("A6,a blue ha", "line 14: the last row lacks cells"),
        ('A6,"a blue\nhat', "line 14: a quote is never closed"),
        ("A6,a blue, wool hat,5\nA7,a cap,6\n", "line 14: more cells than the header"),
        (",a hat with no id,5\nA7,a cap,6\n", "line 14: no 'id'"),
        ("\0" * 100, "ends in empty bytes"),
        (",Total,120\n", None),
        ("A5,the same id again,5\n", None),
        ('A6,"Best hat,5\nA7,a cap,6\n', None),
        ("A6,no line break,5", None),
    ],
)
def test_signs_of_damage(collect, tmp_path, rest, sign):
    (tmp_path / "a.csv").write_text(CSV + rest)
    damage = collect(tmp_path / "a.csv").damage
    assert sign in " ".join(damage) if sign else damage == ()


def test_a_missing_part_is_damage(collect, lay_out):
    folder = lay_out("set", {"data/train-00001-of-00002.parquet": FILES["a.parquet"]})
    assert "1 of the 2 files" in collect(folder).damage[0]


@pytest.mark.parametrize("fault", ["closed", "unmounted"])
@pytest.mark.parametrize("layout", ["sidecars", "table", "table and folder", "parts"])
def test_a_folder_that_cannot_be_read_is_damage(collect, lay_out, encoded, close_folder, layout, fault):
    files = {f"{part}/{n}.png": encoded() for part in ("test", "train") for n in range(3)}
    if layout == "sidecars":
        files |= {name.replace(".png", ".txt"): "a red bag" for name in files}
    elif layout == "parts":
        rows = "file_name,text\n" + "".join(f"{n}.png,a red bag\n" for n in range(3))
        files |= {f"{part}/metadata.csv": rows for part in ("test", "train")}
    else:
        files["items.csv"] = "file,caption\n" + "".join(f"{name},a red bag\n" for name in files)
    root = lay_out("shop", files)
    path = root / "items.csv" if "table" in layout else root
    settings = {"images": str(root)} if layout == "table and folder" else {}
    assert collect(path, **settings).damage == ()
    if fault == "closed":
        close_folder(root / "train")
    else:
        (root / "train").rename(root.parent / "elsewhere")
        (root / "train").symlink_to(root.parent / "gone")
    assert str(root / "train") in " ".join(collect(path, **settings).damage)


def test_a_tar_cut_between_its_files_is_damage(collect, lay_out, encoded):
    tar = lay_out(
        "a.tar",
        {f"{n}.{kind}": data for n in range(4) for kind, data in (("png", encoded()), ("txt", "a bag"))},
    )
    assert collect(tar).damage == ()
    tar.write_bytes(tar.read_bytes()[: 4 * 1024 + 100])
    assert (len(collect(tar)), "may be cut off" in collect(tar).damage[0]) == (2, True)


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.csv", f"```csv\n{CSV}```\n"), ("a.jsonl", FILES["a.jsonl"].decode().replace("}", ",}"))],
    ids=["fence", "comma"],
)
def test_marks_of_typing_and_pasting_are_no_damage(collect, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert (len(collect(tmp_path / name)), collect(tmp_path / name).damage) == (6, ())
