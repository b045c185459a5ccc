"""Search of generated codes: an index against bare FAISS, approximate search and float32 vectors.

Vectors are drawn around random centres, and the codes are their signs. Queries run one at a time, for which
FAISS uses one core and the index divides its scan among several: set OMP_NUM_THREADS=1 to give it one too.
The index's time includes reading its hits' ids.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import faiss
import numpy as np

from rdcmh_jax.encoders.heads import linear_head
from rdcmh_jax.model.extractor import Extractor
from rdcmh_jax.model.model import Model
from rdcmh_jax.model.scaler import Scaler
from rdcmh_jax.model.tower import Tower
from rdcmh_jax.search.index import Index
from rdcmh_jax.search.rows import Batch
from rdcmh_jax.search.writing import build

CHUNK = 1 << 16
Search = Callable[[np.ndarray], object]


def sign_model(bits: int) -> Model:
    scaler = Scaler(np.zeros(bits, np.float32), np.ones(bits, np.float32))
    return Model("signs", bits, {"image": Tower(Extractor("features"), scaler, linear_head(np.eye(bits)))})


def draw(count: int, args: argparse.Namespace, seed: int) -> np.ndarray:
    centres = np.random.default_rng(0).standard_normal((args.centres, args.bits), np.float32)
    rng = np.random.default_rng([1, seed])
    noise = args.noise * rng.standard_normal((count, args.bits), np.float32)
    return centres[rng.integers(args.centres, size=count)] + noise


def median_seconds(searches: Mapping[str, Search], queries: np.ndarray, turn: int = 10) -> dict[str, float]:
    """The searches take turns, so that a change in the machine's load falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in searches}
    for first in range(0, len(queries), turn):
        for name, search in searches.items():
            for query in queries[first : first + turn]:
                start = time.perf_counter()
                search(query)
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def measure(items: int, folder: Path, args: argparse.Namespace) -> Iterator[str]:
    bare, floats = faiss.IndexBinaryFlat(args.bits), faiss.IndexFlatIP(args.bits)

    def batches() -> Iterator[Batch]:
        for start in range(0, items, CHUNK):
            vectors = draw(min(CHUNK, items - start), args, seed=start + 1)
            codes = np.packbits(vectors > 0, axis=1)
            bare.add(codes)
            floats.add(vectors)
            ids = [str(row) for row in range(start, start + len(codes))]
            yield Batch(ids, {"image": (np.ones(len(ids), bool), codes)}, [{}] * len(ids))

    build(folder, sign_model(args.bits), batches(), overwrite=True)
    queries, k = draw(args.queries, args, seed=0), args.k
    exact, approximate = Index.open(folder), Index.open(folder, approximate=True)
    model = exact.model
    for index in (exact, approximate):  # compiles, so that the first query times the loading alone
        index.model.outputs("image", queries[0])
    # Any stored item will do as a ready code, since an exact scan takes as long for each.
    ready = bare.reconstruct(0)[None]
    searches: dict[str, Search] = {
        "From a code: bare FAISS": lambda _: bare.search(ready, k),
        "From a code: index": lambda _: exact.search(id=0, k=k),
        "Encoding, then bare FAISS": lambda query: bare.search(model.encode("image", query), k),
        "Index": lambda query: exact.search(image=query, k=k, rerank=False),
        "Index, re-ranked": lambda query: exact.search(image=query, k=k),
        "Index, approximate": lambda query: approximate.search(image=query, k=k, rerank=False),
        "Encoding, then float32 FAISS": lambda query: floats.search(model.outputs("image", query), k),
    }
    first = median_seconds(searches, queries[:1])
    seconds = median_seconds(searches, queries)

    truth = bare.search(np.packbits(queries > 0, axis=1), k)[0]
    found = {
        name: np.array([[hit.distance for hit in index.search(image=q, k=k, rerank=False)] for q in queries])
        for name, index in (("Index", exact), ("Index, approximate", approximate))
    }
    if not np.array_equal(found["Index"], truth):
        raise SystemExit("The index and bare FAISS found different distances.")
    # An index keeps a 4-byte row number beside each code, and an inverted file a copy with an 8-byte one.
    size = bare.code_size
    item_bytes = [size, size + 4, size, size + 4, size + 4, 2 * size + 12, floats.code_size]
    for (name, each), memory in zip(seconds.items(), item_bytes, strict=True):
        recall = f"{np.mean(found[name] <= truth[:, -1:]):.3f}" if name in found else ""
        ratio = each / seconds["From a code: bare FAISS" if "code:" in name else "Encoding, then bare FAISS"]
        yield (
            f"| {items:,} | {name} | {1000 * each:.2f} | {ratio:.2f} | {recall} | {first[name]:.2f} "
            f"| {items * memory / 1e6:,.0f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--bits", type=int, default=64, help="a multiple of 8")
    parser.add_argument("--queries", type=int, default=100)
    parser.add_argument("-k", type=int, default=10)
    parser.add_argument("--centres", type=int, default=1000)
    parser.add_argument("--noise", type=float, default=1.0, help="larger is harder for approximate search")
    args = parser.parse_args()
    faiss.omp_set_num_threads(1)  # For one query its other threads only spin, which can slow it.
    print(f"Recall is the share of results no farther than the exact result number {args.k}.\n")
    print("| Items | Search | Median, ms | Against bare FAISS | Recall | First query, s | Arrays held, MB |")
    print("|--:|---|--:|--:|--:|--:|--:|")
    for items in args.items:
        with tempfile.TemporaryDirectory() as folder:
            print(*measure(items, Path(folder), args), sep="\n", flush=True)


if __name__ == "__main__":
    main()
