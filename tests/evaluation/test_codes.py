from dataclasses import asdict, replace

import numpy as np
import pytest
import scipy.io

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.evaluation.code_files import read_codes
from rdcmh_jax.evaluation.codes import Codes, write_codes
from rdcmh_jax.evaluation.scoring import score

REAL = np.random.default_rng(0).normal(size=(30, 20))
PACKED = np.packbits(REAL > 0, axis=1)
CLASSES = np.arange(30) % 3
LABELS = np.eye(3, dtype=np.uint8)[CLASSES]
CODES = Codes(20, {"image": PACKED[:10]}, {"text": PACKED[10:]}, LABELS[:10], LABELS[10:])
QUANTIZED = replace(
    CODES, codebooks=np.ones((3, 256, 20), np.float32), query_outputs={"image": REAL[:10].astype(np.float32)}
)


@pytest.fixture
def read(tmp_path):
    def save_and_read(code=REAL, labels=LABELS, **changes):
        arrays = {"query_image": code[:10], "database_text": code[10:]}
        arrays |= {"query_labels": labels[:10], "database_labels": labels[10:]} | changes
        np.savez(tmp_path / "other.npz", **{name: a for name, a in arrays.items() if a is not None})
        return read_codes(tmp_path / "other.npz")

    return save_and_read


@pytest.mark.parametrize(
    "codes",
    [
        replace(CODES, unified=PACKED[:20], query_ids=np.arange(10).astype(str).astype(object)),
        replace(CODES, query_labels=LABELS[:10, :1], database_labels=LABELS[10:, :1]),
        replace(CODES, query_labels=LABELS[:10, :0], database_labels=LABELS[10:, :0]),
        replace(CODES, query={"image": PACKED[:10] & 1}),
        QUANTIZED,
    ],
)
def test_what_is_written_is_read_back(codes, tmp_path):
    write_codes(tmp_path / "codes.npz", codes)
    np.testing.assert_equal(asdict(read_codes(tmp_path / "codes.npz")), asdict(codes))


def test_numpy_alone_reads_the_file(tmp_path):
    write_codes(tmp_path / "codes.npz", replace(CODES, unified=PACKED[:20]))
    with np.load(tmp_path / "codes.npz") as file:
        assert {"query_labels", "database_labels", "database_text", "database_unified"} < set(file)
        np.testing.assert_equal(np.unpackbits(file["query_image"], axis=1, count=file["bits"]), REAL[:10] > 0)


@pytest.mark.parametrize("bits", [None, 20, [[20.0]]])
@pytest.mark.parametrize(
    "code",
    [
        REAL,
        np.sign(REAL),
        np.sign(REAL).astype(np.int8),
        REAL > 0,
        (REAL > 0).astype(np.uint8),
        1.0 * (REAL > 0),
    ],
)
def test_unpacked_codes_are_packed(read, code, bits):
    np.testing.assert_equal(asdict(read(code, bits=bits)), asdict(CODES))


@pytest.mark.parametrize(("code", "bits"), [(PACKED, 20), (PACKED, None), (PACKED.astype(int), 20)])
def test_packed_codes_are_kept(read, code, bits):
    codes = read(code, bits=bits)
    assert codes.bits == (bits or 24)
    np.testing.assert_equal(codes.database["text"], PACKED[10:])


@pytest.mark.parametrize("code", [REAL[:, :1], (REAL[:, :1] > 0).astype(np.uint8), PACKED[:, :1] & 128])
def test_one_bit_has_one_column_packed_or_not(read, code):
    np.testing.assert_equal(read(code, bits=1).database["text"], PACKED[10:, :1] & 128)


def test_stray_padding_bits_are_dropped_with_a_warning(read, caplog):
    codes = read(PACKED | np.array([0, 0, 5], np.uint8), bits=20)
    np.testing.assert_equal(codes.database["text"], PACKED[10:])
    assert "past the first 20" in caplog.text


@pytest.mark.parametrize(
    "labels",
    [CLASSES, CLASSES[:, None] + 1.0, np.array(["a", "b", "c"])[CLASSES], 2.0 * LABELS - 1, LABELS > 0],
)
def test_labels_become_multi_hot(read, labels):
    np.testing.assert_equal(asdict(read(labels=labels)), asdict(CODES))


def test_only_the_protocols_that_have_arrays_are_scored(read):
    def scored(**changes):
        return [(r["query"], r["database"], r["protocol"]) for r in score(read(**changes))["results"]]

    assert scored() == [("image", "text", "encoded")]
    assert scored(database_text=None, database_unified=REAL[10:]) == [("image", "unified", "unified")]
    queries_only = {"query_text": REAL[:10], "database_text": None, "database_labels": None}
    unseen = [("image", "text", "unseen"), ("text", "image", "unseen")]
    assert scored(**queries_only) == scored(**queries_only, query_labels=None) == unseen


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"code": PACKED.astype(int)}, "may be packed bytes"),
        ({"code": PACKED.view(np.int8)}, "may be packed bytes"),
        ({"code": np.sign(REAL).astype(np.int8).view(np.uint8)}, "may be packed bytes"),
        ({"code": np.sign(REAL).astype(np.int8).view(np.uint8), "bits": 20}, "no negative values"),
        ({"code": 1 / (1 + np.exp(-REAL))}, "no negative values"),
        ({"code": (REAL > 0).astype(np.uint8), "bits": 160}, "'bits' is 160"),
        ({"code": np.packbits(REAL > 0, axis=1, bitorder="little"), "bits": 20}, "bitorder"),
        ({"code": np.where(REAL > 2, np.nan, REAL)}, "NaN"),
        ({"code": REAL[:, 0]}, "a row an item"),
        ({"query_image": PACKED[:10]}, "differ in bits"),
        ({"bits": 0}, "positive whole number"),
        ({"database_text": REAL[11:]}, "19 rows, but there are 20 database items"),
        ({"database_labels": LABELS[10:, :2]}, "the same columns"),
        ({"database_labels": CLASSES[10:]}, "both as class numbers"),
        ({"database_labels": None}, "no 'database_labels'"),
        ({"query_labels": None}, "no 'query_labels'"),
        ({"query_image": None}, "Codes are missing"),
        ({"labels": LABELS[:, :1]}, "one label or two classes"),
        ({"labels": CLASSES - 1}, "not negative"),
        ({"labels": LABELS * 3}, "other than 0/1"),
        ({"query_ids": np.array([{}] * 10)}, "'query_ids' holds pickled objects"),
        ({"format_version": 3}, "Upgrade"),
        ({"code": PACKED, "codebooks": np.ones((3, 256, 20))}, "outputs_<modality>"),
        ({"code": PACKED, "codebooks": np.ones((3, 4, 20)), "outputs_image": REAL[:10]}, "a book has 4"),
        ({"code": PACKED, "codebooks": np.ones((3, 256, 7)), "outputs_image": REAL[:10]}, r"\(10, 7\)"),
    ],
)
def test_what_could_be_misread_is_refused(read, changes, reason):
    with pytest.raises(RdcmhError, match=rf"other\.npz.*{reason}"):
        read(**changes)


def test_a_file_that_holds_no_codes_is_refused(tmp_path):
    path = tmp_path / "codes.npz"
    with pytest.raises(RdcmhError, match="Cannot read"):
        read_codes(path)
    np.savez(path, mine=REAL)
    with pytest.raises(RdcmhError, match="it holds: mine"):
        read_codes(path)
    np.savez(path, query_image=REAL, query_text=REAL, query_labels=CLASSES)
    path.write_bytes(b"xuery_labels".join(path.read_bytes().rsplit(b"query_labels", 1)))
    with pytest.raises(RdcmhError, match="damaged"):
        read_codes(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(RdcmhError, match="damaged"):
        read_codes(path)


@pytest.mark.parametrize(
    "names",
    [
        "q_img r_txt q_l r_l",
        "qBX rBY query_L retrieval_L",
        "BxTest ByTrain L_te L_tr",
        "test_img db_txt test_gnd db_gnd",
        "query_image database_text query_gt database_gt",
        "BxTest By test_class train_class",
    ],
)
@pytest.mark.parametrize(
    ("suffix", "turn"), [("npz", np.asarray), ("mat", np.asarray), ("mat", np.transpose)]
)
@pytest.mark.parametrize("labels", [LABELS, CLASSES])
def test_other_toolkits_names_and_files(tmp_path, names, suffix, turn, labels):
    values = map(turn, (REAL[:10], REAL[10:], labels[:10], labels[10:]))
    arrays, path = dict(zip(names.split(), values, strict=True)), tmp_path / f"theirs.{suffix}"
    if suffix == "mat":
        scipy.io.savemat(path, arrays)
    else:
        np.savez(path, **arrays)
    np.testing.assert_equal(asdict(read_codes(path)), asdict(CODES))


def test_codes_that_name_no_part_are_the_learnt_codes_of_the_database(tmp_path, caplog):
    arrays = {
        "BxTest": REAL[:10],
        "ByTest": REAL[:10],
        "B": REAL[10:],
        "L_te": LABELS[:10],
        "L_tr": LABELS[10:],
    }
    scipy.io.savemat(tmp_path / "theirs.mat", arrays)
    np.testing.assert_equal(read_codes(tmp_path / "theirs.mat").unified, PACKED[10:])
    assert "Not used" not in caplog.text

    codes = read_codes(tmp_path / "theirs.mat", {"database_text": "B"})
    assert codes.unified is None and list(codes.database) == ["text"]
    scipy.io.savemat(tmp_path / "theirs.mat", arrays | {"ByTrain": REAL[10:]})
    assert read_codes(tmp_path / "theirs.mat").unified is None and "Not used: B." in caplog.text


@pytest.mark.parametrize("labels", [LABELS, 2.0 * LABELS - 1, CLASSES, np.array(["a", "b", "c"])[CLASSES]])
def test_labels_of_unknown_names_are_never_passed_over(tmp_path, labels):
    path = tmp_path / "theirs.npz"
    np.savez(path, q_img=REAL[:10], q_txt=REAL[:10], r_txt=REAL[10:], mine=labels[:10], yours=labels[10:])
    with pytest.raises(RdcmhError, match=r"'mine' may hold them.*Not used: mine, yours"):
        read_codes(path)
    codes = read_codes(path, {"query_labels": "mine", "database_labels": "yours"})
    assert score(codes)["results"][0] == score(CODES)["results"][0]
    assert score(read_codes(path, {"query_labels": ""}))["relevance"] == "pair"
    for variables, message in [
        ({"labels": "mine"}, "cannot assign"),
        ({"query_labels": "min"}, "mean 'mine'"),
    ]:
        with pytest.raises(RdcmhError, match=message):
            read_codes(path, variables)


def test_row_numbers_and_features_are_not_taken_for_labels(tmp_path, caplog):
    np.savez(
        tmp_path / "a.npz", q_img=REAL, q_txt=REAL, order=np.arange(30), extra=REAL, notes=np.array([{}])
    )
    assert score(read_codes(tmp_path / "a.npz"))["relevance"] == "pair"
    assert "Not used: order, extra, notes." in caplog.text


def test_sentence_transformers_signed_bytes(read):
    signed = (PACKED.astype(int) - 128).astype(np.int8)
    np.testing.assert_equal(asdict(read(signed, bits=20)), asdict(CODES))


def test_zeros_among_signs_are_warned_of(read, caplog):
    read(np.sign(REAL))
    read(1.0 * (REAL > 0))
    assert not caplog.text
    read(np.sign(REAL) * (np.arange(20) > 0))
    assert "'query_image' has 10 zeros" in caplog.text
