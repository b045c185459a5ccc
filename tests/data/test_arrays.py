import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.arrays import storage
from rdcmh_jax.data.fingerprint import fingerprint
from rdcmh_jax.data.load import load_collection
from rdcmh_jax.data.modalities import dense_rows
from rdcmh_jax.errors import RdcmhError

RANDOM = np.random.default_rng(0)
IMAGE = RANDOM.random((20, 6), np.float32)
TEXT = (RANDOM.random((20, 30)) < 0.2).astype(np.float32)
CLASSES = np.arange(20) % 3
LABELS = np.eye(3, dtype=np.uint8)[CLASSES]
NAMES = [f"{number:03d}.png" for number in range(20)]


def check(dataset):
    np.testing.assert_array_equal(dense_rows(dataset.modalities["image"].values, slice(None)), IMAGE)
    np.testing.assert_array_equal(dense_rows(dataset.modalities["text"].values, slice(None)), TEXT)
    np.testing.assert_array_equal(dataset.labels, LABELS)


def save_v73(path, variables):
    """The layout that MATLAB writes: reversed axes, CSC groups and cells of references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            kind = b"double"
            if scipy.sparse.issparse(value):
                group, value = file.create_group(name), scipy.sparse.csc_array(value)
                group.update(data=value.data, ir=value.indices, jc=value.indptr)
                group.attrs["MATLAB_sparse"] = value.shape[0]
            elif isinstance(value, list):
                cells, kind = file.create_dataset(name, (1, len(value)), h5py.ref_dtype), b"cell"
                for row, text in enumerate(value):
                    file[f"#refs#/{name}{row}"] = np.frombuffer(text.encode("utf-16-le"), "<u2")[:, None]
                    file[f"#refs#/{name}{row}"].attrs["MATLAB_class"] = np.bytes_(b"char")
                    cells[0, row] = file[f"#refs#/{name}{row}"].ref
            else:
                file.create_dataset(name, data=value.T, compression="gzip")
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)


@pytest.fixture
def save(tmp_path):
    def save(name="set.npz", /, **variables):
        path = tmp_path / name
        if name.endswith("v73.mat"):
            save_v73(path, variables)
        elif name.endswith(".mat"):
            scipy.io.savemat(path, variables)
        elif name.endswith(".h5"):
            with h5py.File(path, "w") as file:
                file.update(variables)
        else:
            np.savez(path, **variables)
        return path

    return save


@pytest.mark.parametrize("name", ["a.mat", "v73.mat", "a.h5", "a.npz"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("labels", [LABELS, CLASSES + 1, 2.0 * LABELS - 1], ids=["hot", "classes", "signs"])
def test_formats_orientations_and_label_kinds(load, save, name, turn, labels):
    check(load(save(name, XAll=turn(IMAGE), YAll=turn(TEXT), LAll=turn(labels))))


@pytest.mark.parametrize("name", ["a.mat", "v73.mat"])
def test_sparse_stays_sparse(load, save, name):
    dataset = load(
        save(name, images=IMAGE, YAll=scipy.sparse.csc_array(TEXT.T), LAll=scipy.sparse.csc_array(LABELS))
    )
    check(dataset)
    assert dataset.modalities["text"].values.format == "csr"


def test_a_file_for_each_modality(load, tmp_path):
    np.save(tmp_path / "image_features.npy", IMAGE)
    scipy.sparse.save_npz(tmp_path / "tags.npz", scipy.sparse.coo_array(TEXT))
    np.save(tmp_path / "labels.npy", CLASSES.astype(str))
    check(load(tmp_path))
    other = (tmp_path / "image_features.npy").rename(tmp_path / "vgg.npy")
    check(load(tmp_path / "labels.npy", tmp_path / "tags.npz", images=str(other)))
    assert load_collection(DataConfig(images=str(other))).modalities["image"].values.shape == (20, 6)


def test_query_and_database_names_and_an_ambiguous_image(load, save):
    parts = {"XTest": IMAGE[:5], "YTest": TEXT[:5], "testL": LABELS[:5]}
    parts |= {"XDatabase": IMAGE[5:], "YDatabase": TEXT[5:], "databaseL": LABELS[5:]}
    dataset = load(save(**parts))
    check(dataset)
    assert dataset.train.tolist() == dataset.database.tolist() == list(range(5, 20))
    path = save(**parts, VTest=IMAGE[:5, :4], VDatabase=IMAGE[5:, :4])
    with pytest.raises(RdcmhError, match=r"XTest.*VTest.*--images"):
        load(path)
    assert load(path, images="V").modalities["image"].values.shape == (20, 4)


def test_training_rows_stored_again_in_the_database_count_once(load, save):
    def parts(**rows):
        whole = {"I": IMAGE, "T": TEXT, "L": LABELS}
        return {f"{key}_{part}": value[each] for key, value in whole.items() for part, each in rows.items()}

    dataset = load(save(**parts(tr=np.arange(19, 9, -1), te=np.arange(5), db=np.arange(5, 20))))
    check(dataset)
    assert dataset.train.tolist() == list(range(10, 20))
    apart = load(save(**parts(tr=np.arange(10), te=np.arange(10, 13), db=np.arange(13, 20))))
    check(apart)
    assert apart.database.tolist() == list(range(13, 20))


def test_flags_name_unknown_variables(load, save):
    path = save(gist=IMAGE, bow=TEXT, truth=CLASSES, sound=IMAGE)
    with pytest.raises(RdcmhError, match=r"gist.*--images"):
        load(path)
    with pytest.raises(RdcmhError, match="Did you mean 'gist'"):
        load(path, images="gst")
    dataset = load(path, images="gist", text=("bow",), labels=("truth",), views=("sound",))
    check(dataset)
    assert list(dataset.modalities) == ["image", "text", "sound"]


def test_equal_shapes_are_reported_and_a_flag_settles_them(load, save):
    path = save(image=TEXT, text=TEXT)
    assert "--items-in" in " ".join(load(path).notes)
    assert len(load(path, items_in="columns")) == 30


@pytest.mark.parametrize("name", ["a.mat", "v73.mat"])
def test_file_names_and_captions(load, save, photos, photo_numbers, name):
    captions = [f"café {number}" for number in range(20)]
    path = save(name, index=[f"/home/me/{each}" for each in NAMES], caption=captions, category=LABELS)
    dataset = load(path, images=str(photos))
    assert photo_numbers(dataset) == list(range(20))
    assert dataset.modalities["text"].values == captions


@pytest.mark.parametrize(
    ("name", "axes"), [("v73.mat", (1, 2, 3, 0)), ("a.h5", (0, 3, 1, 2)), ("a.npz", (0, 1, 2, 3))]
)
def test_pixel_arrays_come_out_upright(load, save, name, axes):
    pixels = np.random.default_rng(1).integers(0, 255, (20, 8, 6, 3), np.uint8)
    dataset = load(save(name, IAll=pixels.transpose(axes), YAll=TEXT, LAll=LABELS))
    np.testing.assert_array_equal(dataset.modalities["image"].load(np.arange(20), (8, 6)), pixels)


def test_image_lists(load, tmp_path, photos, photo_numbers):
    for part, rows in (("train", range(15)), ("test", range(15, 20))):
        lines = [" ".join([NAMES[row], *map(str, LABELS[row])]) for row in rows]
        (tmp_path / f"{part}.txt").write_text("\r\n".join(lines))
        np.save(tmp_path / f"text_{part}.npy", TEXT[rows])
    dataset = load(tmp_path, images=str(photos))
    assert photo_numbers(dataset) == list(range(20))
    assert dataset.query.tolist() == list(range(15, 20))
    np.testing.assert_array_equal(dataset.labels, LABELS)


def with_value(matrix, value):
    matrix = matrix.astype(float)
    matrix[7, 1] = value
    return matrix


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": with_value(IMAGE, np.nan)}, "image in a.mat, row 8"),
        ({"image": with_value(IMAGE, 1e300)}, "row 8"),
        ({"text": scipy.sparse.csc_array(with_value(TEXT, np.inf))}, "text in a.mat, row 8"),
        ({"text": TEXT[:19]}, "text in a.mat is 19 x 30"),
        ({"image": IMAGE[:, :3], "text": TEXT[:19, :3]}, "numbers of rows differ"),
        ({"labels": with_value(LABELS, 0.5)}, "holds 0.5 for item 8"),
        ({"text": CLASSES}, "one number an item"),
        ({"image": IMAGE * 1j}, "real numbers"),
    ],
)
def test_bad_matrices_are_named(load, save, change, message):
    with pytest.raises(RdcmhError, match=message):
        load(save("a.mat", **{"image": IMAGE, "text": TEXT, "labels": LABELS, **change}))


@pytest.mark.parametrize("name", ["a.mat", "a.h5", "a.npz"])
def test_cut_files_are_refused(load, save, name):
    path = save(name, image=IMAGE, text=TEXT)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(RdcmhError, match=f"Cannot read .*{name}"):
        load(path)


def test_pickles_are_refused(load, save):
    with pytest.raises(RdcmhError, match="pickled"):
        load(save(image=IMAGE, text=np.array([{}] * 20)))


@pytest.mark.parametrize("name", ["image.npy", "turned_image.npy", "v73.mat", "a.h5"])
def test_large_matrices_are_never_copied_into_memory(load, save, tmp_path, monkeypatch, name):
    monkeypatch.setattr(storage, "IN_MEMORY_BYTES", 2**19)
    monkeypatch.setattr(storage, "CHUNK_VALUES", 2**14)
    image = np.arange(2_000_000, dtype=np.float32).reshape(2000, 1000)
    if name.endswith(".npy"):
        np.save(tmp_path / name, np.ascontiguousarray(image.T) if "turned" in name else image)
    else:
        save(name, image=image)
    save("rest.npz", text=image[:, :2], labels=np.arange(2000) % 3)
    load(tmp_path)  # so that imports are not measured
    tracemalloc.start()
    dataset = load(tmp_path)
    fingerprint(dataset)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < image.nbytes / 4
    assert isinstance(dataset.modalities["image"].values, np.memmap)
    np.testing.assert_array_equal(dataset.modalities["image"].values, image)


def test_stray_settings_and_prefixes_do_not_mislead(load, save):
    check(
        load(
            save("a.mat", x_img=IMAGE, x_txt=TEXT, label=CLASSES, image_size=224, class_names=["a", "b", "c"])
        )
    )


def test_a_collection_of_one_item(save):
    collection = load_collection(DataConfig(paths=(str(save(image=IMAGE[:1], text=TEXT[:1])),)))
    assert collection.modalities["text"].values.shape == (1, 30)
