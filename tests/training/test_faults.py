"""Real processes, killed and resumed."""

import json
import random
import re
import shutil
import signal
import socket
import time

import numpy as np
import pytest

from rdcmh_jax import load_model
from rdcmh_jax.runs.run_files import RUN
from rdcmh_jax.training.ledger import LEDGER

pytestmark = pytest.mark.slow

STEPS = 240


@pytest.fixture(scope="module")
def command(toy_features):
    def command(workdir, *more, data=toy_features):
        settings = {
            "bits": 16,
            "image.head": "mlp",
            "image.hidden": 32,
            "train.steps": STEPS,
            "train.phase_steps": 20,
            "train.batch_size": 30,
            "train.checkpoint_seconds": 0,
        }
        flags = [f"--config.{key}={value}" for key, value in settings.items()]
        return ["train", "--data", data, "--workdir", workdir, *flags, *more]

    return command


@pytest.fixture(scope="module")
def launch(start, command):
    return lambda *arguments, **options: start("-m", "rdcmh_jax", *command(*arguments), **options)


def finish(process, status=0):
    error = process.communicate(timeout=240)[1]
    assert process.returncode == status, error
    return error


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(timeout=1)[1]
        time.sleep(0.002)


def weights(workdir):
    return json.loads((workdir / "model" / "model.json").read_text())["weights_sha256"]


def listed_steps(workdir, state="files"):
    names = json.loads((workdir / LEDGER).read_text())[state] if (workdir / LEDGER).exists() else []
    return sorted({int(found[1]) for name in names if (found := re.match(r"checkpoints/(\d+)/", name))})


def newest(workdir):
    return max(listed_steps(workdir), default=0)


def in_mid_save(workdir):
    return max(listed_steps(workdir, "unwanted"), default=0) > newest(workdir)


@pytest.fixture(scope="module")
def unbroken(launch, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    finish(launch(workdir))
    return workdir


@pytest.fixture
def finished(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "run")


def test_kills_and_signals_end_in_the_same_weights_and_codes(launch, unbroken, tmp_path):
    rng = random.Random(0)
    for fault in ("in mid-save", signal.SIGKILL, signal.SIGINT, signal.SIGTERM):
        before, process = newest(tmp_path), launch(tmp_path)
        wait_for(lambda before=before: newest(tmp_path) > before, process)
        if fault == "in mid-save":
            wait_for(lambda: in_mid_save(tmp_path), process)
        else:
            time.sleep(rng.uniform(0, 0.04))
        if fault in (signal.SIGINT, signal.SIGTERM):
            process.send_signal(fault)
            error = finish(process, 128 + fault)
            assert f"Saved step {newest(tmp_path)}" in error and "Traceback" not in error
        else:
            process.kill()
            finish(process, -signal.SIGKILL)
    assert "Resuming" in finish(launch(tmp_path))
    assert weights(tmp_path) == weights(unbroken)
    for name, codes in np.load(unbroken / "codes.npz").items():
        np.testing.assert_array_equal(np.load(tmp_path / "codes.npz")[name], codes)


def test_a_damaged_checkpoint_falls_back_to_the_one_before(rdcmh, command, finished, unbroken):
    largest = max(
        (path for path in (finished / "checkpoints" / str(STEPS)).rglob("*")),
        key=lambda path: path.is_file() and path.stat().st_size,
    )
    data = bytearray(largest.read_bytes())
    data[len(data) // 2] ^= 0xFF
    largest.write_bytes(data)
    status, _, error = rdcmh(*command(finished))
    assert status == 0 and "damaged" in error and f"Resuming from step {STEPS - 20}" in error
    assert weights(finished) == weights(unbroken)


def test_a_finished_run_is_extended_on_more_devices(launch, finished, unbroken):
    error = finish(launch(finished, f"--config.train.steps={STEPS + 20}", devices=4))
    assert "4 cpu" in error and f"Resuming from step {STEPS}" in error
    assert newest(finished) == STEPS + 20 and weights(finished) != weights(unbroken)


def test_a_full_disk_loses_nothing(start, command, finished, unbroken):
    small_files_only = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000));"
        "import os; os.environ['JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS'] = '1000';"
        "import rdcmh_jax.__main__"
    )
    error = finish(start("-c", small_files_only, *command(finished, f"--config.train.steps={STEPS + 20}")), 2)
    assert "Cannot write a checkpoint" in error and "Traceback" not in error
    assert listed_steps(finished) == [STEPS - 20, STEPS]
    assert weights(finished) == weights(unbroken) and load_model(finished).bits == 16


def test_another_run_is_refused_with_the_difference(
    rdcmh, command, finished, unbroken, toy_features, tmp_path
):
    assert "bits was 16 and is now 8" in rdcmh(*command(finished, "--config.bits=8"))[2]
    assert "can only grow" in rdcmh(*command(finished, "--config.train.steps=20"))[2]
    arrays = dict(np.load(toy_features))
    arrays["T_tr"][5, 0] += 1
    np.savez(tmp_path / "toy.npz", **arrays)
    assert "differs in text" in rdcmh(*command(finished, data=tmp_path / "toy.npz"))[2]
    assert weights(finished) == weights(unbroken)

    assert rdcmh(*command(finished, "--config.bits=8", "--config.train.steps=40", "--overwrite"))[0] == 0
    assert load_model(finished).bits == 8


def test_someone_elses_files_are_never_overwritten(rdcmh, command, tmp_path):
    (tmp_path / "config.json").write_text("mine")
    assert rdcmh(*command(tmp_path, "--overwrite"))[0] == 2
    assert (tmp_path / "config.json").read_text() == "mine"


def test_a_second_process_is_refused(launch, tmp_path):
    with RUN.locked(tmp_path):
        assert "Another process" in finish(launch(tmp_path), 2)


def test_two_hosts_match_one_and_resume_after_one_dies(launch, rdcmh, command, tmp_path, toy_features):
    def launch_hosts():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        # Each host has a folder of its own, as on a pod with no shared disk.
        flags = ("--coordinator", address, "--hosts", 2, "--config.image.dropout=0")
        return [launch(tmp_path / str(index), *flags, "--host-index", index) for index in (0, 1)]

    first, second = launch_hosts()
    wait_for(lambda: newest(tmp_path / "0"), first)
    second.kill()
    first.communicate(timeout=90)
    assert first.returncode != 0 and not (tmp_path / "0" / "model").exists()

    assert all("Resuming" in finish(host) for host in launch_hosts())
    assert not (tmp_path / "1").exists()
    assert rdcmh(*command(tmp_path / "alone", "--config.image.dropout=0"))[0] == 0
    rows = np.load(toy_features)["I_te"]
    together, alone = (load_model(tmp_path / name).outputs("image", rows) for name in ("0", "alone"))
    np.testing.assert_allclose(together, alone, atol=0.02)
