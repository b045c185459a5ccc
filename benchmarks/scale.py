"""Time and memory of a whole `rdcmh train` at NUS-WIDE's shape, and at multiples of it.

The labels are NUS-WIDE's real ones, from RDCMH_DATA_DIR. The features are generated from them, 500 dense
and 1,000 of 0/1, and saved as float32 .npy files that training maps from disk. The scores mean nothing.
Linux only: it samples /proc to tell the process's own memory from mapped file pages, which can be dropped.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io

CHUNK = 20_000


def write_features(folder: Path, labels: np.ndarray) -> int:
    """Returns the bytes of features written."""
    rng = np.random.default_rng(0)
    np.save(folder / "labels.npy", labels)
    for name, width in (("image", 500), ("text", 1000)):
        centres = 0.3 * rng.standard_normal((labels.shape[1], width), np.float32)
        noise = rng.standard_normal((2 * CHUNK, width), np.float32)
        features = np.lib.format.open_memmap(folder / f"{name}.npy", "w+", np.float32, (len(labels), width))
        for start in range(0, len(labels), CHUNK):
            rows = labels[start : start + CHUNK].astype(np.float32)
            values = rows @ centres + noise[rng.permutation(len(noise))[: len(rows)]]
            features[start : start + CHUNK] = values > 2.5 if name == "text" else values
        features.flush()
    return 4 * 1500 * len(labels)


def run_training(folder: Path) -> tuple[float, int, int]:
    """Seconds, and the peaks of resident memory without and with mapped files."""
    files = [str(folder / f"{name}.npy") for name in ("image", "text", "labels")]
    command = [sys.executable, "-m", "rdcmh_jax", "train", "--data", *files, "--queries", "2100"]
    start, own, resident = time.perf_counter(), 0, 0
    process = subprocess.Popen([*command, "--workdir", str(folder / "run")], stdout=sys.stderr)
    while process.poll() is None:
        status = dict(
            line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines()
        )
        own = max(own, 1024 * int(status.get("RssAnon", "0").split()[0]))
        resident = max(resident, 1024 * int(status.get("VmHWM", "0").split()[0]))
        time.sleep(0.05)
    if process.returncode:
        raise SystemExit("Training failed.")
    return time.perf_counter() - start, own, resident


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(os.environ.get("RDCMH_DATA_DIR", ".")) / "nuswide" / "tc10_labelList.mat"
    parser.add_argument("--labels", type=Path, default=default)
    parser.add_argument("--copies", type=int, nargs="+", default=[1, 10], help="each needs 1.1 GB of disk")
    args = parser.parse_args()
    labels = scipy.io.loadmat(args.labels)["LAll"].astype(np.uint8)
    print("| Items | Features | Seconds | Own memory | With mapped pages |\n|---|---|---|---|---|")
    for copies in args.copies:
        with tempfile.TemporaryDirectory() as folder:
            size = write_features(Path(folder), np.tile(labels, (copies, 1)))
            seconds, own, resident = run_training(Path(folder))
        cells = (
            f"{copies * len(labels):,}",
            f"{size / 1e9:.1f} GB",
            f"{seconds:.0f}",
            f"{own / 1e9:.1f} GB",
            f"{resident / 1e9:.1f} GB",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
