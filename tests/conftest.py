import os
import runpy
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from PIL import Image

from rdcmh_jax.cli.main import main
from rdcmh_jax.data.named import wiki

ROOT = Path(__file__).parents[1]
collect_ignore_glob = ["*/fixtures/*", "training/one_host.py", "training/on_devices.py"]  # scripts, not tests
os.environ["JAX_PLATFORMS"] = "cpu"
# The tests' networks take longer to compile than to run. Set this to 0 to test them as users get them.
if os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1" and version("jaxlib").startswith(
    "0.10."
):
    # XLA's older code generator is quicker. A version that does not know a flag would abort.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    # Many tests train the same small networks, in this process and in those that it starts.
    COMPILED = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = COMPILED.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
NOT_IN_CI = ("could not import 'torch'", "needs root")  # the reasons for which a test may skip there

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Starts with the longest tests, so that no core is left idle at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith(("tests/training/", "tests/test_examples.py")))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return failed_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return failed_if_skipped_in_ci((yield))


def failed_if_skipped_in_ci(report):
    """CI has the data, the models and the programs, so a skip there would only hide a fault."""
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2]
        if not any(excuse in reason for excuse in NOT_IN_CI):
            report.outcome, report.longrepr = "failed", f"This test may not skip in CI. {reason}"
    return report


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RDCMH_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def small_batches():
    """Fits hashers on a quarter of the usual batch, which is plenty for the tests' small collections."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rdcmh_jax.model.coders.hasher_fit.BATCH", 1024)
        yield


@pytest.fixture(autouse=True)
def no_real_downloads(monkeypatch):
    monkeypatch.setattr(wiki, "MIRRORS", ())


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("RDCMH_DATA_DIR")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data sets: set RDCMH_DATA_DIR")
    return Path(folder)


@pytest.fixture(scope="session")
def toy_features(tmp_path_factory):
    """Generated features in three classes: 101 training rows (a prime) and 30 queries."""
    rng = np.random.RandomState(0)
    classes = np.arange(131) % 3
    arrays = {
        name: rng.normal(size=(3, width))[classes] + 0.6 * rng.normal(size=(131, width))
        for name, width in (("I", 12), ("T", 7))
    }
    arrays["L"] = np.eye(3)[classes]
    path = tmp_path_factory.mktemp("toy") / "toy.npz"
    np.savez(
        path,
        **{f"{name}_tr": x[:101] for name, x in arrays.items()},
        **{f"{name}_te": x[101:] for name, x in arrays.items()},
    )
    return path


@pytest.fixture(scope="session")
def toy_table(tmp_path_factory):
    """A folder with items.csv and photos/: 60 noisy pictures, each of the colour that its title names."""
    rng, folder = np.random.RandomState(0), tmp_path_factory.mktemp("shop")
    (folder / "photos").mkdir()
    rows = ["id,title,colour"]
    for number in range(60):
        colour = ("red", "green", "blue")[number % 3]
        pixels = rng.randint(0, 90, (16, 16, 3)) + 160 * np.eye(3, dtype=int)[number % 3]
        Image.fromarray(pixels.astype(np.uint8)).save(folder / "photos" / f"{number}.png")
        rows.append(f"{number},a {colour} {('hat', 'bag', 'shoe', 'cup')[number % 4]},{colour}")
    (folder / "items.csv").write_text("\n".join(rows))
    return folder


@pytest.fixture(scope="session")
def write_tiny_siglip():
    """Writes a tiny random SigLIP into a folder, given `family` and `seed` if wanted, and returns it."""
    return runpy.run_path(str(ROOT / "tests/tiny_siglip.py"))["write_tiny_siglip"]


@pytest.fixture(scope="session")
def tiny_siglip(write_tiny_siglip, tmp_path_factory):
    """The folder of a random SigLIP 2 of width 32, to give as a model. Leave its files as they are."""
    return write_tiny_siglip(tmp_path_factory.mktemp("tiny-siglip"))


@pytest.fixture
def rdcmh(capsys, monkeypatch):
    """Runs the command in this process, and gives its exit status, output and error output."""
    monkeypatch.setattr("rdcmh_jax.cli.main.enable_compilation_cache", lambda: None)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def start():
    """Starts Python as a process of its own, on some simulated devices."""
    processes = []

    def start(*arguments, devices=1, **options):
        flags = {
            "XLA_FLAGS": f"--xla_force_host_platform_device_count={devices} {os.getenv('XLA_FLAGS', '')}"
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, *map(str, arguments)]
        processes.append(subprocess.Popen(command, cwd=ROOT, env=os.environ | flags, **pipes, **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()
