"""The retrieval metrics of one set of queries against one database, in bounded memory."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdcmh_jax.evaluation import counting
from rdcmh_jax.evaluation.conventions import clear_padding

CUTOFFS = (1, 10, 50, 100, 500, 1000)
LOOKUP_RADIUS = 2
BLOCK_PAIRS = 2**17  # query and item pairs in hand at once; one query's row when that is longer
TASK_QUERIES = 64  # fixed, so that sums are taken in the same order on any number of threads
SCRATCH_BYTES = 2**30  # for all threads together
SCRATCH_BYTES_AN_ITEM = 20


@dataclass(frozen=True)
class Grid:
    """A whole number from 0 to `largest` for each query and item, made a few queries at a time.

    `fill(rows, out)` writes those of the queries `rows` into the uint32 matrix `out`.
    """

    shape: tuple[int, int]
    largest: int
    fill: Callable[[slice, np.ndarray], None]
    is_hamming: bool = False


def hamming_distances(query: np.ndarray, database: np.ndarray, bits: int) -> Grid:
    """The ranking of packed codes."""
    fill = _bit_counter(clear_padding(query, bits), clear_padding(database, bits), differing=True)
    return Grid((len(query), len(database)), bits, fill, is_hamming=True)


def inner_product_ranks(outputs: np.ndarray, database: np.ndarray, codebooks: np.ndarray) -> Grid:
    """A quantizer's ranking: 0 for the largest inner product, and one rank for equal ones."""
    distinct, distinct_of_item = np.unique(database, axis=0, return_inverse=True)
    words_by_book = np.ascontiguousarray(distinct.T)
    codebooks = codebooks.astype(np.float64)

    def fill(rows: slice, out: np.ndarray) -> None:
        for output, ranks in zip(outputs[rows].astype(np.float64), out, strict=True):
            tables = np.einsum("bwd,d->bw", codebooks, output)
            products = sum(table.take(words) for table, words in zip(tables, words_by_book, strict=True))
            ranks[:] = np.unique(-products, return_inverse=True)[1].take(distinct_of_item.ravel())

    return Grid((len(outputs), len(database)), len(distinct) - 1, fill)


def shared_labels(query_labels: np.ndarray, database_labels: np.ndarray) -> Grid:
    """Relevance as the number of labels in common."""
    query, database = _pack_labels(query_labels), _pack_labels(database_labels)
    most = int(np.bitwise_count(query).sum(axis=1).max(initial=0))
    return Grid((len(query), len(database)), most, _bit_counter(query, database, differing=False))


def same_item(items: int) -> Grid:
    """Relevance without labels: 1 for the query's own item."""

    def fill(rows: slice, out: np.ndarray) -> None:
        out.fill(0)
        np.fill_diagonal(out[:, rows], 1)

    return Grid((items, items), 1, fill)


def retrieval_metrics(ranking: Grid, relevance: Grid) -> dict[str, Any]:
    """Every metric as a mean over the queries, under its name in `metrics.json`."""
    if ranking.shape != relevance.shape or 0 in ranking.shape:
        raise ValueError(f"Cannot score a {ranking.shape} ranking by {relevance.shape} relevance.")
    queries, items = ranking.shape
    whole, top, radius = _sum_over_queries(ranking, relevance)

    def at_cutoffs(**rows: int) -> dict[str, float]:
        return {
            f"{name}@{k}": float(total / queries)
            for name, row in rows.items()
            for k, total in zip(CUTOFFS, top[row], strict=True)
        }

    result: dict[str, Any] = {
        "queries": queries,
        "database_items": items,
        "queries_without_relevant": int(whole[counting.NOTHING_RELEVANT]),
        "map": float(whole[counting.AP] / queries),
        "map_tie_aware": float(whole[counting.TIE_AWARE_AP] / queries),
        **at_cutoffs(
            map=counting.AP_AT,
            precision=counting.PRECISION_AT,
            recall=counting.RECALL_AT,
            ndcg=counting.NDCG_AT,
        ),
        "chance": {
            "map": float(whole[counting.CHANCE_AP] / queries),
            **at_cutoffs(
                precision=counting.CHANCE_PRECISION_AT,
                recall=counting.CHANCE_RECALL_AT,
                ndcg=counting.CHANCE_NDCG_AT,
            ),
        },
    }
    if ranking.is_hamming:
        precision, recall = (radius / queries).tolist()
        within = min(LOOKUP_RADIUS, ranking.largest)
        result[f"precision@radius{LOOKUP_RADIUS}"] = precision[within]
        result[f"recall@radius{LOOKUP_RADIUS}"] = recall[within]
        result["curves"] = {"radius": list(range(len(recall))), "precision": precision, "recall": recall}
    return result


def _sum_over_queries(ranking: Grid, relevance: Grid) -> list[np.ndarray]:
    queries, items = ranking.shape
    cutoffs = np.minimum(CUTOFFS, items).astype(np.int64)
    discounts = 1 / np.log2(np.arange(cutoffs[-1]) + 2.0)
    harmonic = np.concatenate([[0.0], np.cumsum(1 / np.arange(1, items + 1))])
    block = max(1, min(BLOCK_PAIRS // items, TASK_QUERIES))
    level_count = int(ranking.largest) + 1
    shapes = [(4,), (7, len(cutoffs)), (2, level_count if ranking.is_hamming else 0)]

    def task(first: int) -> list[np.ndarray]:
        sums = [np.zeros(shape) for shape in shapes]
        levels_and_shared = np.empty((2, block, items), np.uint32)
        scratch = np.empty(items, np.uint32), np.empty(items, np.uint64)
        last = min(first + TASK_QUERIES, queries)
        for start in range(first, last, block):
            rows = slice(start, min(start + block, last))
            levels, shared = levels_and_shared[:, : rows.stop - start]
            ranking.fill(rows, levels)
            relevance.fill(rows, shared)
            counting.measure(
                levels, shared, level_count, relevance.largest, cutoffs, discounts, harmonic, *scratch, *sums
            )
        return sums

    totals = [np.zeros(shape) for shape in shapes]
    threads = max(1, min(usable_cores(), SCRATCH_BYTES // (SCRATCH_BYTES_AN_ITEM * items)))
    with ThreadPoolExecutor(threads, thread_name_prefix="scoring") as pool:
        for sums in pool.map(task, range(0, queries, TASK_QUERIES)):
            totals = [total + part for total, part in zip(totals, sums, strict=True)]
    return totals


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _pack_labels(labels: np.ndarray) -> np.ndarray:
    # packbits reads any nonzero as 1, which spares the usual uint8 matrix a copy.
    return np.packbits(labels if labels.dtype.kind in "bu" else labels > 0, axis=1)


def _bit_counter(
    query: np.ndarray, database: np.ndarray, *, differing: bool
) -> Callable[[slice, np.ndarray], None]:
    if query.shape[1] != database.shape[1]:
        raise ValueError(f"Queries have {query.shape[1]} bytes a row and items {database.shape[1]}.")
    query_words, item_words = _as_words(query), np.ascontiguousarray(_as_words(database).T)
    return lambda rows, out: counting.count_bits(query_words[rows], item_words, differing, out)


def _as_words(packed: np.ndarray) -> np.ndarray:
    words = np.zeros((len(packed), -(-packed.shape[1] // 8)), np.uint64)
    words.view(np.uint8)[:, : packed.shape[1]] = packed
    return words
