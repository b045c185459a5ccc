import io
import json
import os

import h5py
import ml_dtypes
import numpy as np
import pyarrow
import pyarrow.ipc
import pyarrow.parquet
import pytest
import safetensors.numpy
import scipy.io

from rdcmh_jax.data import matrices
from rdcmh_jax.data.modalities import dense_rows
from rdcmh_jax.errors import RdcmhError

# Every type holds these values exactly.
VECTORS = (np.random.default_rng(0).integers(-100, 100, (12, 16)) / 64).astype(np.float32)
IDS = [f"A{n}" for n in range(12)]
TYPES = {"float32": np.float32, "float16": np.float16, "bfloat16": ml_dtypes.bfloat16, "big-endian": ">f8"}
SHAPES = [(-1, 16), (-1, 1, 16), (1, -1, 16), (-1, 16, 1, 1)]


def values(dataset, name="embedding"):
    return dense_rows(dataset.modalities[name].values, np.arange(len(dataset))).tolist()


def save(path, array):
    if path.suffix == ".safetensors":
        safetensors.numpy.save_file({"pooler_output": np.ascontiguousarray(array)}, path)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["vectors"] = array.view("V2") if array.dtype == ml_dtypes.bfloat16 else array
    elif path.suffix == ".npz":
        (np.savez_compressed if "packed" in path.name else np.savez)(path, array)
    else:
        np.save(path, np.asfortranarray(array) if "fortran" in path.name else array)
    return path


@pytest.fixture(params=["in memory", "on disk"])
def either_size(request, monkeypatch, tmp_path):
    if request.param == "on disk":
        monkeypatch.setenv("RDCMH_CACHE_DIR", str(tmp_path / ".cache"))
        monkeypatch.setattr(matrices, "IN_MEMORY_BYTES", 64)
        monkeypatch.setattr(matrices, "CHUNK_VALUES", 80)


@pytest.mark.parametrize(
    "name", ["out.npy", "fortran.npy", "out.npz", "packed.npz", "out.safetensors", "out.h5"]
)
def test_one_array_of_any_type_and_shape(collect, tmp_path, either_size, name):
    for kind, dtype in TYPES.items():
        for number, shape in enumerate(SHAPES):
            folder = tmp_path / f"{kind}{number}"
            folder.mkdir()
            array = VECTORS.astype(dtype)
            assert values(collect(save(folder / name, array.reshape(shape)))) == VECTORS.tolist(), (
                kind,
                shape,
            )
            (folder / name).unlink()
            for shard, rows in enumerate(np.split(array, [6, 11]), 9):
                save(folder / name.replace(".", f"_{shard}."), rows.reshape(shape))
            assert values(collect(folder)) == VECTORS.tolist(), (kind, shape)


def test_two_bfloat16_arrays_beside_a_table(load, tmp_path):
    (tmp_path / "items.csv").write_text("id,label\n" + "".join(f"{name},Bags\n" for name in IDS))
    for name in ("image_emb", "text_emb"):
        np.save(tmp_path / name, VECTORS.astype(ml_dtypes.bfloat16))
    dataset = load(tmp_path)
    assert values(dataset, "image") == values(dataset, "text") == VECTORS.tolist()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (
            "items.csv",
            "id,title,description,image\n" + "".join(f"{n},a bag {n},a red bag {n},a.jpg\n" for n in IDS),
        ),
        ("items.jsonl", "".join(json.dumps({"id": name, "price": 3}) + "\n" for name in IDS)),
        ("ids.txt", "\n".join(IDS)),
        ("ids.json", json.dumps(IDS)),
    ],
    ids=lambda each: each[:11],
)
def test_ids_and_fields_beside_one_array(collect, tmp_path, name, content):
    (tmp_path / name).write_text(content)
    dataset = collect(save(tmp_path / "embeddings.npy", VECTORS), tmp_path / name)
    assert (dataset.ids.tolist(), values(dataset), dataset.groups) == (IDS, VECTORS.tolist(), None)
    assert list(dataset.modalities) == ["embedding"]


@pytest.mark.parametrize("shape", [(16,), (1, 16)])
def test_a_file_for_each_item(collect, tmp_path, shape):
    names = [f"item {letter}" for letter in "abcdefghijkl"]
    for name, vector in zip(names, VECTORS, strict=True):
        np.save(tmp_path / name, vector.reshape(shape))
    assert (collect(tmp_path).ids.tolist(), values(collect(tmp_path))) == (names, VECTORS.tolist())


def test_what_cannot_be_read_says_how_to_save_it(collect, tmp_path):
    (tmp_path / "a.pt").write_bytes(b"PK")
    cut = save(tmp_path / "cut.safetensors", VECTORS)
    os.truncate(cut, 300)
    np.savez(tmp_path / "two.npz", first=VECTORS, second=VECTORS)
    tokens = save(tmp_path / "tokens.npy", VECTORS.reshape(4, 3, 16))
    for path, advice in {
        "a.pt": "np.save",
        cut: "cut short",
        tokens: "Pool them",
        "two.npz": "data.images",
    }.items():
        with pytest.raises(RdcmhError, match=advice):
            collect(tmp_path / path)


COLUMNS = {
    "list": lambda rows: pyarrow.array(rows, pyarrow.list_(pyarrow.float32())),
    "large": lambda rows: pyarrow.array(rows, pyarrow.large_list(pyarrow.float64())),
    "half": lambda rows: pyarrow.array(rows).cast(pyarrow.list_(pyarrow.float16())),
    "fixed": lambda rows: pyarrow.array(rows, pyarrow.list_(pyarrow.float32(), 16)),
    "batch of one": lambda rows: pyarrow.array([row and [row] for row in rows]),
    "struct": lambda rows: pyarrow.array([{"values": row} for row in rows]),
    "text": lambda rows: pyarrow.array([row and json.dumps(row) for row in rows]),
}


def write_feather(table, path):
    with pyarrow.ipc.new_file(str(path), table.schema) as writer:
        writer.write_table(table)


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_a_column_of_vectors_with_a_null(collect, tmp_path, either_size, kind, suffix):
    rows = [None, *VECTORS[1:].tolist()]
    table = pyarrow.table({"id": IDS, "embedding": COLUMNS[kind](rows)})
    write = pyarrow.parquet.write_table if suffix == "parquet" else write_feather
    for number, (start, count) in enumerate([(0, 5), (5, 0), (5, 7)]):
        write(table.slice(start, count), tmp_path / f"part-{number}.{suffix}")
    dataset = collect(tmp_path)
    assert (dataset.ids.tolist(), values(dataset), dataset.fields["id"]) == (IDS[1:], rows[1:], IDS[1:])
    assert "embedding" not in dataset.fields
    assert dataset.skipped[0].reason == "no embedding vector"


@pytest.mark.parametrize(
    "gap", [None, [], [None] * 16, [float("nan")] * 16], ids=["null", "empty", "nulls", "NaN"]
)
@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
def test_a_row_without_a_vector_lacks_that_modality(load, collect, tmp_path, gap, suffix):
    records = [
        {"id": name, "image_emb": row, "text_emb": row}
        for name, row in zip(IDS, VECTORS.tolist(), strict=True)
    ]
    records[0]["text_emb"] = gap
    path = tmp_path / f"items.{suffix}"
    if suffix == "parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), path)
    else:
        path.write_text("\n".join(map(json.dumps, records)))
    assert values(load(path), "text") == VECTORS[1:].tolist()
    assert collect(path).modalities["text"].present.tolist() == [False] + [True] * 11
    assert "Kept with no text: 1, such as A0" in " ".join(collect(path).notes)


def test_a_vector_of_another_length_is_named(collect, tmp_path):
    rows = VECTORS.tolist()
    rows[7].pop()
    pyarrow.parquet.write_table(pyarrow.table({"vector": rows}), tmp_path / "a.parquet")
    with pytest.raises(RdcmhError, match="row 8: 'vector' is not 16 numbers"):
        collect(tmp_path / "a.parquet")


def test_a_column_for_each_number(collect, tmp_path):
    rows = [["id", *range(16)], *([name, *row] for name, row in zip(IDS, VECTORS.tolist(), strict=True))]
    (tmp_path / "a.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    assert values(collect(tmp_path / "a.csv")) == VECTORS.tolist()


def parquet(rows):
    stream = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table({"id": IDS[rows], "embedding": VECTORS[rows].tolist()}), stream)
    return stream.getvalue()


def test_partitions_give_columns(collect, lay_out):
    folders = [
        "year=2023/category=bags%2Fsmall",
        "year=2024/category=__HIVE_DEFAULT_PARTITION__",
        "year=2024/category=hats",
    ]
    files = {f"{folder}/part-0.parquet": parquet(slice(4 * n, 4 * n + 4)) for n, folder in enumerate(folders)}
    root = lay_out("run=1/items.parquet", files | {"_SUCCESS": ""})
    for dataset in (collect(root), collect(*(root / name for name in files))):
        assert (dataset.ids.tolist(), dataset.label_names) == (IDS, ("bags/small", "hats"))
        assert (list(dataset.fields), dataset.fields["year"][3:5]) == (
            ["id", "year", "category"],
            ["2023", "2024"],
        )


@pytest.mark.parametrize(
    "pattern", ["en/{}-00000-of-00001.parquet", "en/{}/0000.parquet", "data/en/{}-00000-of-00001.parquet"]
)
def test_a_hub_sets_config(collect, lay_out, pattern):
    files = {pattern.format("test"): parquet(slice(4)), pattern.format("train"): parquet(slice(4, 12))}
    root = lay_out("set", files | {"README.md": "# A set"})
    assert collect(root).fields["split"] == ["test"] * 4 + ["train"] * 8
    lay_out("set", {name.replace("en/", "fr/"): data for name, data in files.items()})
    with pytest.raises(RdcmhError, match="the configs 'en', 'fr'"):
        collect(root)


@pytest.mark.parametrize(
    ("suffix", "rows", "width"),
    [
        ("npz", (100, 20), 48),
        ("npz", (100, 99), 768),
        ("npz", (30, 20), 300),
        ("npz", (20, 90), 30),
        ("npz", (100, 20), 200),
        ("mat", (100, 20), 512),
    ],
)
def test_unequal_rows_are_not_transposed_into_agreement(load, tmp_path, suffix, rows, width):
    path = tmp_path / f"a.{suffix}"
    arrays = {
        name: np.random.default_rng(0).random((count, width))
        for name, count in zip(("image", "text"), rows, strict=True)
    }
    scipy.io.savemat(path, arrays) if suffix == "mat" else np.savez(path, **arrays)
    with pytest.raises(
        RdcmhError, match=rf"is {rows[0]} x {width}.* is {rows[1]} x {width}.*items_in='columns'"
    ):
        load(path)
    assert len(load(path, items_in="columns")) == width


@pytest.mark.parametrize(("count", "extra"), [(37, {}), (64, {"labels": np.arange(64) % 2})])
def test_transposing_is_said(load, tmp_path, count, extra):
    random = np.random.default_rng(0)
    np.savez(tmp_path / "a.npz", image=random.random((6, count)), text=random.random((9, count)), **extra)
    dataset = load(tmp_path / "a.npz")
    assert f"Transposed, so that there are {count} items: image in a.npz (6 x {count})" in " ".join(
        dataset.notes
    )


def test_scattered_rows_of_a_mapped_file(tmp_path, monkeypatch):
    monkeypatch.setenv("RDCMH_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(matrices, "IN_MEMORY_BYTES", 64)
    rows, path = np.array([11, 0, 5, 5, -1, 2]), save(tmp_path / "a.npy", VECTORS)
    taken = matrices.take_rows(np.load(path, mmap_mode="r"), rows)
    assert isinstance(taken, np.memmap) and taken.tolist() == VECTORS[rows].tolist()
    changed = np.load(path, mmap_mode="c")
    changed[5] = 7
    assert dense_rows(changed, rows)[2].tolist() == [7] * 16


def test_a_null_among_the_first_vectors_numbers_is_named(collect, tmp_path):
    rows = VECTORS.tolist()
    rows[1][3] = None
    (tmp_path / "a.jsonl").write_text("\n".join(json.dumps({"embedding": row}) for row in rows))
    with pytest.raises(RdcmhError, match="line 2: 'embedding' is not 16 numbers"):
        collect(tmp_path / "a.jsonl")


def test_lists_that_only_sound_like_embeddings_stay_in_the_table(collect, tmp_path):
    columns = {
        "vector": VECTORS.tolist(),
        "label_vector": np.eye(4)[np.arange(12) % 4].tolist(),
        "feature_ids": [list(range(n + 20)) for n in range(12)],
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "a.parquet")
    dataset = collect(tmp_path / "a.parquet", images="vector", labels=("label_vector",))
    assert (values(dataset, "image"), dataset.label_names) == (VECTORS.tolist(), ("1", "2", "3", "4"))
    assert list(dataset.fields) == ["label_vector", "feature_ids"]
