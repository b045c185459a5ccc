"""The retrieval metrics of one set of queries against one database, in bounded memory."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from rdcmh_jax.cores import usable_cores
from rdcmh_jax.evaluation import counting
from rdcmh_jax.evaluation.conventions import clear_padding

CUTOFFS = (1, 10, 50, 100, 500, 1000)
PAIR_CUTOFFS = (1, 5, 10, 100)
LOOKUP_RADIUS = 2
BLOCK_PAIRS = 2**20  # query and item pairs in hand at once; two queries' rows when those are longer
TASK_QUERIES = 64  # fixed, so that sums are taken in the same order on any number of threads
SCRATCH_BYTES = 2**30  # for all threads together
SCRATCH_BYTES_AN_ITEM = 36

Fill = Callable[[np.ndarray, np.ndarray], None]


@dataclass(frozen=True)
class Grid:
    """A whole number from 0 to `largest` for each query and item, made a few queries at a time.

    `fill(rows, out)` writes those of the queries `rows` into `out`, which `buffer` makes. Queries with the
    same entry in `kinds` have the same numbers.
    """

    shape: tuple[int, int]
    largest: int
    fill: Fill
    is_hamming: bool = False
    kinds: np.ndarray | None = None

    def buffer(self, queries: int = 0) -> np.ndarray:
        """Room for so many queries, or else for a block of them. Bytes are the quickest to pass over."""
        shape = queries or 2 * max(1, BLOCK_PAIRS // (2 * self.shape[1])), self.shape[1]
        return np.empty(shape, np.uint8 if self.largest < 256 else np.uint32)


def hamming_distances(query: np.ndarray, database: np.ndarray, bits: int) -> Grid:
    """The ranking of packed codes."""
    fill = _bit_counter(clear_padding(query, bits), clear_padding(database, bits), differing=True)
    return Grid((len(query), len(database)), bits, fill, is_hamming=True)


def inner_product_ranks(outputs: np.ndarray, database: np.ndarray, codebooks: np.ndarray) -> Grid:
    """A quantizer's ranking: 0 for the largest inner product, and one rank for equal ones."""
    distinct, distinct_of_item = np.unique(database, axis=0, return_inverse=True)
    words_by_book = np.ascontiguousarray(distinct.T)
    codebooks = codebooks.astype(np.float64)

    def fill(rows: np.ndarray, out: np.ndarray) -> None:
        for output, ranks in zip(outputs[rows].astype(np.float64), out, strict=True):
            tables = np.einsum("bwd,d->bw", codebooks, output)
            products = sum(table.take(words) for table, words in zip(tables, words_by_book, strict=True))
            ranks[:] = np.unique(-products, return_inverse=True)[1].take(distinct_of_item.ravel())

    return Grid((len(outputs), len(database)), len(distinct) - 1, fill)


def shared_labels(query_labels: np.ndarray, database_labels: np.ndarray) -> Grid:
    """Relevance as the number of labels in common."""
    query, database = _pack_labels(query_labels), _pack_labels(database_labels)
    most = int(np.bitwise_count(query).sum(axis=1).max(initial=0))
    kinds = np.unique(query, axis=0, return_inverse=True)[1].ravel()
    fill = _bit_counter(query, database, differing=False)
    return Grid((len(query), len(database)), most, fill, kinds=kinds)


def same_pair(query_pairs: np.ndarray, item_pairs: np.ndarray) -> Grid:
    """Relevance without labels: 1 for the items that have the query's number."""

    def fill(rows: np.ndarray, out: np.ndarray) -> None:
        out[:] = query_pairs[rows, None] == item_pairs

    return Grid((len(query_pairs), len(item_pairs)), 1, fill, kinds=query_pairs)


def pair_recall(
    ranking: Grid, query_pairs: np.ndarray, item_pairs: np.ndarray
) -> tuple[dict[str, float], dict[str, float]]:
    """The share of queries with an item of their own pair in the first k, and a random ranking's share."""
    queries, items = ranking.shape
    ranks = np.empty(queries, np.int64)
    levels, by_pair = ranking.buffer(), np.argsort(item_pairs, kind="stable")
    spans = np.searchsorted(item_pairs[by_pair], query_pairs[:, None] + [0, 1])
    for start in range(0, queries, len(levels)):
        rows = np.arange(start, min(start + len(levels), queries))
        ranking.fill(rows, levels[: len(rows)])
        counting.rank_own_pairs(levels[: len(rows)], by_pair, spans[rows], ranks[start:])

    own, queries_with = np.unique(np.diff(spans), return_counts=True)
    recall, chance = {}, {}
    for k in PAIR_CUTOFFS:
        left = items - np.arange(min(k, items))
        all_missed = np.prod(np.maximum(left - own[:, None], 0) / left, axis=1)
        recall[f"pair_recall@{k}"] = float(np.mean(ranks <= k))
        chance[f"pair_recall@{k}"] = float(np.average(1 - all_missed, weights=queries_with))
    return recall, chance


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


def _sum_over_queries(ranking: Grid, relevance: Grid) -> counting.Arrays:
    queries, items = ranking.shape
    cutoffs = np.minimum(CUTOFFS, items).astype(np.int64)
    discounts = 1 / np.log2(np.arange(cutoffs[-1]) + 2.0)
    harmonic = np.concatenate([[0.0], np.cumsum(1 / np.arange(1, items + 1))])

    # Queries with the same labels go together, so that their relevant items are found once.
    kinds = np.arange(queries) if relevance.kinds is None else relevance.kinds
    tasks = np.split(np.argsort(kinds, kind="stable"), range(TASK_QUERIES, queries, TASK_QUERIES))

    def run(rows: np.ndarray) -> counting.Arrays:
        groups = np.split(rows, np.flatnonzero(np.diff(kinds[rows])) + 1)
        return _sum_over_groups(groups, ranking, relevance, (cutoffs, discounts, harmonic))

    threads = max(1, min(usable_cores(), SCRATCH_BYTES // (SCRATCH_BYTES_AN_ITEM * items)))
    with ThreadPoolExecutor(threads, thread_name_prefix="scoring") as pool:
        return reduce(lambda totals, sums: tuple(map(np.add, totals, sums)), pool.map(run, tasks))


def _sum_over_groups(
    groups: list[np.ndarray], ranking: Grid, relevance: Grid, tables: counting.Arrays
) -> counting.Arrays:
    items, level_count = ranking.shape[1], ranking.largest + 1
    radii = level_count if ranking.is_hamming else 0
    sums = np.zeros(4), np.zeros((7, len(CUTOFFS))), np.zeros((2, radii))
    levels, shared, hit_items = ranking.buffer(), relevance.buffer(1)[0], np.empty(items, np.uint32)
    steps, places = np.empty(items, np.uint64), np.empty((2, items + 1), np.uint64)
    top = np.empty(min(CUTOFFS[-1], items), np.uint32)
    scratch = np.empty((2, level_count), np.uint64), places, top, np.empty(relevance.largest + 1)

    for group in groups:
        relevance.fill(group[:1], shared[None])
        by_shared = np.zeros(relevance.largest + 1, np.int64)
        hits = counting.find_hits(shared, steps, hit_items, by_shared)
        if not hits:
            sums[0][counting.NOTHING_RELEVANT] += len(group)
            continue
        for start in range(0, len(group), len(levels)):
            rows = group[start : start + len(levels)]
            ranking.fill(rows, levels[: len(rows)])
            found = shared, steps, hit_items[:hits], by_shared
            counting.measure(levels[: len(rows)], found, tables, scratch, sums)
    return sums


def _pack_labels(labels: np.ndarray) -> np.ndarray:
    if labels.shape[1] > 64:
        # packbits reads any nonzero as 1, which spares the usual uint8 matrix a copy.
        return np.packbits(labels if labels.dtype.kind in "bu" else labels > 0, axis=1)
    # Short rows are packed far quicker as one run.
    padded = np.zeros((len(labels), -(-labels.shape[1] // 8) * 8), bool)
    padded[:, : labels.shape[1]] = labels > 0
    return np.packbits(padded).reshape(len(labels), padded.shape[1] // 8)


def _bit_counter(query: np.ndarray, database: np.ndarray, *, differing: bool) -> Fill:
    if query.shape[1] != database.shape[1]:
        raise ValueError(f"Queries have {query.shape[1]} bytes a row and items {database.shape[1]}.")
    query_words, item_words = _as_words(query), np.ascontiguousarray(_as_words(database).transpose(1, 2, 0))
    return lambda rows, out: counting.count_bits(query_words[rows], item_words, differing, out)


def _as_words(packed: np.ndarray) -> np.ndarray:
    """(rows, words, 8 bytes), filled up with zeros."""
    return np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))).reshape(len(packed), -1, 8)
