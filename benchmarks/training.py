"""A whole `rdcmh train` on cached features, in turns with another checkout of the project, such as 0.1's.

Each runs its own config of that name. A first run of each fills the caches, and is not counted.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.generated_codes import median_seconds


def train(checkout: Path, config: str) -> dict:
    with tempfile.TemporaryDirectory() as workdir:
        command = ["train.py", "--config", f"configs/{config}.py", "--workdir", workdir, "--json"]
        done = subprocess.run([sys.executable, *command], cwd=checkout, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--config", default="fashion")
    parser.add_argument("--repeats", type=int, default=3, help="turns of each; the median counts")
    args = parser.parse_args()
    runs = {"This": partial(train, Path(__file__).parents[1]), "The other": partial(train, args.other)}
    metrics = {name: run(args.config) for name, run in runs.items()}
    seconds = median_seconds(runs, [args.config] * args.repeats, turn=1)
    print("| Checkout | Seconds | Against the other | NDCG@100, encoded |\n|---|--:|--:|---|")
    for name, each in seconds.items():
        scores = [f"{x['ndcg@100']:.3f}" for x in metrics[name]["results"] if x["protocol"] == "encoded"]
        print(f"| {name} | {each:.1f} | {each / seconds['The other']:.2f} | {' / '.join(scores)} |")


if __name__ == "__main__":
    main()
