"""Recall against bytes an item: RDH beside FAISS's quantizers and turbovec.

FOLDER is one that `recall_tasks` wrote. Every method is fitted on at most 20,000 of the items, and codes them
all. Recall is the share of exact search's first ten that are in the method's first ten, by codes alone and
with real-valued queries.

RDH runs with its defaults. A peer gets centred rows, is tried at each of its `settings`, and with sample
queries under RDH's query metric too. It keeps its best result, which favours it. Results are kept in
FOLDER/results.jsonl, so that a run can go on or grow.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from benchmarks.recall_plot import OURS, draw_recall
from benchmarks.recall_tasks import K, Task, read_task
from rdcmh_jax.core.rdh import query_metric
from rdcmh_jax.model.coders.hasher import SAMPLE_ROWS, Hasher

RABITQ_BYTES, TURBOVEC_BYTES = 8, 4  # what each stores of an item beside its bits, which is counted

Peer = Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]
"""Takes the rows to fit on, the items, the queries and the bytes an item. Returns each query's first rows."""


def by_decoding(quantizer: Any, items: np.ndarray, queries: np.ndarray) -> np.ndarray:
    return faiss.knn(
        queries, quantizer.decode(quantizer.compute_codes(items)), K, faiss.METRIC_INNER_PRODUCT
    )[1]


def residual(train: np.ndarray, items: np.ndarray, queries: np.ndarray, size: int) -> np.ndarray:
    quantizer: Any = faiss.ResidualQuantizer(train.shape[1], size, 8)
    quantizer.max_beam_size, quantizer.cp.min_points_per_centroid = 1, 1
    quantizer.train(train)
    quantizer.max_beam_size, quantizer.use_beam_LUT = 16, 1
    quantizer.compute_codebook_tables()
    return by_decoding(quantizer, items, queries)


def local_search(train: np.ndarray, items: np.ndarray, queries: np.ndarray, size: int) -> np.ndarray:
    quantizer = faiss.LocalSearchQuantizer(train.shape[1], size, 8)
    quantizer.train(train)
    return by_decoding(quantizer, items, queries)


def from_factory(describe: Callable[[int], str]) -> Peer:
    def search(train: np.ndarray, items: np.ndarray, queries: np.ndarray, size: int) -> np.ndarray:
        index = faiss.index_factory(train.shape[1], describe(size), faiss.METRIC_INNER_PRODUCT)
        index.train(train)
        index.add(items)
        return index.search(queries, K)[1]

    return search


def turbo(train: np.ndarray, items: np.ndarray, queries: np.ndarray, size: int) -> np.ndarray:
    import turbovec

    index = turbovec.TurboQuantIndex(train.shape[1], 8 * (size - TURBOVEC_BYTES) // train.shape[1])
    index.calibrate(train)
    index.add(items)
    return index.search(queries, K)[1]


PEERS: dict[str, Peer] = {
    "RQ": residual,
    "LSQ": local_search,
    "OPQ": from_factory(lambda size: f"OPQ{size},PQ{size}np"),
    "Fast scan": from_factory(lambda size: f"RR,PQ{2 * size}x4fs"),
    "RaBitQ": from_factory(lambda size: "RR,RaBitQ"),
    "turbovec": turbo,
}


def settings(method: str, size: int, width: int) -> list[int]:
    """Lists how many main components of the embeddings a peer is tried on, the most promising first."""
    wanted = {
        "RQ": [256, 128, width],
        "LSQ": [128, 256],
        "OPQ": [8 * size, 4 * size, 16 * size],
        "Fast scan": [each * size for each in (6, 8, 4, 12, 16)],
        "RaBitQ": [8 * (size - RABITQ_BYTES)],
        "turbovec": [8 * (size - TURBOVEC_BYTES) // bits // 8 * 8 for bits in (2, 3, 4)],
    }
    return [each for each in wanted[method] if 0 < each <= width]


def run(task: Task, method: str, size: int, sampled: bool, setting: int) -> np.ndarray:
    """Returns each query's first rows. The `setting` is RDH's seed, or a peer's number of components."""
    if method == OURS:
        hasher = Hasher.fit(task.items, 8 * size, queries=task.samples if sampled else None, seed=setting)
        return hasher.search(hasher.encode(task.items), task.queries, K)[1]
    items, queries = task.items - task.items.mean(axis=0), task.queries
    if sampled:
        values, axes = np.linalg.eigh(np.asarray(query_metric(task.samples, 0.9)))
        root, inverse = ((axes * values**power) @ axes.T for power in (0.5, -0.5))
        items, queries = items @ root, queries @ inverse
    axes = np.linalg.eigh(items.T @ items)[1][:, ::-1][:, :setting]
    items = items @ axes
    return PEERS[method](
        np.random.default_rng(0).permutation(items)[:SAMPLE_ROWS], items, queries @ axes, size
    )


def jobs(args: argparse.Namespace, width: int) -> Iterator[dict[str, Any]]:
    for size in args.bytes:
        for method in args.methods:
            tried = range(args.seeds) if method == OURS else settings(method, size, width)[: args.settings]
            for sampled in (False, True)[: 1 if args.no_samples else 2]:
                yield from (
                    {"method": method, "size": size, "sampled": sampled, "setting": each} for each in tried
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--bytes", type=int, nargs="*", default=[8, 16, 32, 64])
    parser.add_argument("--methods", nargs="*", choices=[OURS, *PEERS], default=[OURS, *PEERS])
    parser.add_argument("--seeds", type=int, default=3, help="for RDH; the peers keep their own seed")
    parser.add_argument("--settings", type=int, help="try only so many of each peer's")
    parser.add_argument("--no-samples", action="store_true", help="leave out the fits with sample queries")
    parser.add_argument("--plot", type=Path, help="a picture to draw the results in")
    parser.add_argument("--title", default="", help="a line that says what the plot's task is")
    args = parser.parse_args()
    task, log = read_task(args.folder), args.folder / "results.jsonl"
    results = [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []
    for job in jobs(args, task.items.shape[1]):
        if not any(job.items() <= each.items() for each in results):
            results.append(job | {"recall": task.recall(run(task, **job))})
            with log.open("a") as file:
                print(json.dumps(results[-1]), file=file)

    found: dict[tuple[bool, str, int], list[float]] = {}
    for each in results:
        found.setdefault((each["sampled"], each["method"], each["size"]), []).append(each["recall"])
    print("| Sample queries | Method | Bytes | Runs | Recall |\n|---|---|--:|--:|--:|")
    table = {}
    for key, recalls in sorted(found.items()):
        sampled, method, size = key
        table[key] = (
            float(np.mean(recalls)) if method == OURS else max(recalls + found.get((False, method, size), []))
        )
        spread = f" ± {np.std(recalls, ddof=1):.3f}" if method == OURS and len(recalls) > 1 else ""
        print(f"| {sampled} | {method} | {size} | {len(recalls)} | {table[key]:.3f}{spread} |")
    if args.plot:
        draw_recall(table, args.title, args.plot)


if __name__ == "__main__":
    main()
