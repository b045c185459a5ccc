"""Whole-database mAP: the counting pass against the field's usual PyTorch loop.

The labels are NUS-WIDE's real ones, from RDCMH_DATA_DIR. The codes are generated: signs of a noisy random
projection of the labels. Each scorer runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.io

from rdcmh_jax.evaluation.codes import Codes

Scorer = Callable[[slice], float]
"""What some of the queries add to the mAP. The counting pass always scores them all."""
TOLERANCE = 1e-6  # the PyTorch loop works in float32


@dataclass(frozen=True)
class Measurement:
    value: float
    seconds: float
    peak_megabytes: float


def generate_codes(args: argparse.Namespace) -> Codes:
    rng = np.random.default_rng(0)
    labels = rng.permutation(scipy.io.loadmat(args.labels)["LAll"].astype(np.uint8))
    query_labels = labels[: args.queries]
    database_labels = np.concatenate([labels[args.queries :][: args.items]] * args.copies)
    projection, mean = rng.normal(size=(labels.shape[1], args.bits)), labels.mean(axis=0)

    def encode(rows: np.ndarray) -> np.ndarray:
        outputs = ((part - mean) @ projection for part in np.array_split(rows, len(rows) // 10_000 + 1))
        return np.concatenate([np.packbits(rng.normal(each, 1.5) > 0, axis=1) for each in outputs])

    query, database = {"image": encode(query_labels)}, {"text": encode(database_labels)}
    query["text"] = encode(query_labels)  # for the recall of each query's own pair
    return Codes(args.bits, query, database, query_labels, database_labels)


def counting_pass(codes: Codes) -> Scorer:
    from rdcmh_jax.evaluation.scoring import score

    return lambda _: score(codes, protocols=["encoded", "unseen"])["results"][0]["map"]


def pytorch_loop(codes: Codes) -> Scorer:
    """A matrix product and a sort for each query. The sort is stable, so ties keep the database's order."""
    import torch

    queries, database = (
        torch.from_numpy(np.unpackbits(packed, axis=1, count=codes.bits)).float().mul_(2).sub_(1)
        for packed in (codes.query["image"], codes.database["text"])
    )
    query_labels = torch.from_numpy(codes.query_labels).float()
    database_labels = torch.from_numpy(codes.database_labels).float()

    def mean_average_precision(some: slice) -> float:
        total = 0.0
        for query, labels in zip(queries[some], query_labels[some], strict=True):
            relevant = database_labels @ labels > 0
            order = torch.sort((codes.bits - database @ query) / 2, stable=True).indices
            ranks = relevant[order].nonzero().flatten() + 1
            if len(ranks):
                total += (torch.arange(1, len(ranks) + 1) / ranks).mean().item()
        return total / len(queries)

    return mean_average_precision


_prepared: list[Scorer] = []


def get_ready(prepare: Callable[[Codes], Scorer], args: argparse.Namespace) -> None:
    codes = generate_codes(args)
    first_two = {name: each[:2] for name, each in codes.query.items()}
    prepare(replace(codes, query=first_two, query_labels=codes.query_labels[:2]))(slice(None))
    _prepared.append(prepare(codes))


def measure(queries: slice) -> Measurement:
    start = time.perf_counter()
    value = _prepared[0](queries)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Measurement(value, seconds, peak / 1e6)


def process_for(prepare: Callable[[Codes], Scorer], args: argparse.Namespace) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), get_ready, (prepare, args))


def race(args: argparse.Namespace) -> dict[str, Measurement]:
    """A share of the loop, then a whole pass, in turns: a change in the machine's load falls on both."""
    shares, passes = [], []
    with process_for(pytorch_loop, args) as theirs, process_for(counting_pass, args) as ours:
        for turn in range(args.repeats):
            if not args.no_pytorch:
                shares.append(theirs.submit(measure, slice(turn, None, args.repeats)).result())
                time.sleep(0.3)  # PyTorch's threads spin for a moment after their work.
            passes.append(ours.submit(measure, slice(None)).result())
    value, seconds = sum(each.value for each in shares), sum(each.seconds for each in shares)
    rows = {"PyTorch loop, mAP alone": replace(shares[-1], value=value, seconds=seconds)} if shares else {}
    mean = statistics.mean(each.seconds for each in passes)
    return rows | {"Counting pass, every metric and own-pair recall": replace(passes[-1], seconds=mean)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    labels = Path(os.environ.get("RDCMH_DATA_DIR", "."), "nuswide", "tc10_labelList.mat")
    parser.add_argument("--labels", type=Path, default=labels, help="a .mat file with LAll")
    parser.add_argument("--queries", type=int, default=2100)
    parser.add_argument("--items", type=int, help="database items (default: all that are not queries)")
    parser.add_argument("--copies", type=int, default=1, help="repeat the database's labels this many times")
    parser.add_argument("--bits", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=10, help="turns of each scorer")
    parser.add_argument("--no-pytorch", action="store_true", help="time the counting pass alone")
    args = parser.parse_args()
    if not args.labels.is_file():
        parser.error(f"{args.labels} is missing. Set RDCMH_DATA_DIR or pass --labels.")

    rows = race(args)
    first, ours = next(iter(rows.values())), next(reversed(rows.values()))

    items = len(generate_codes(args).database_labels)
    print(f"{args.queries:,} queries, {items:,} items, real labels, generated {args.bits}-bit codes\n")
    print("| Scorer | mAP | Seconds | Speed-up | Peak memory, MB |\n|---|--:|--:|--:|--:|")
    for name, row in rows.items():
        speed_up = first.seconds / row.seconds
        print(f"| {name} | {row.value:.7f} | {row.seconds:.3f} | {speed_up:.1f} | {row.peak_megabytes:.0f} |")
    if abs(first.value - ours.value) > TOLERANCE:
        raise SystemExit(f"The results differ by more than {TOLERANCE}.")


if __name__ == "__main__":
    main()
