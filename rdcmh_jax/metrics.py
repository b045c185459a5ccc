"""Retrieval metrics for binary codes from any framework. Importing this imports no JAX.

Codes have a row an item: -1/+1, 0/1, real values whose signs are the bits, or bytes from `np.packbits`.
Anything that converts to a NumPy array will do, such as lists, JAX arrays and PyTorch tensors. A query ranks
the whole database by Hamming distance, with ties in database order.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.evaluation import retrieval
from rdcmh_jax.evaluation.conventions import as_bits, as_multi_hot, as_packed

__all__ = ["pair_recall", "score"]


def score(
    query_codes: Any,
    database_codes: Any,
    query_labels: Any,
    database_labels: Any,
    *,
    bits: int | None = None,
    cutoffs: Sequence[int] = (),
) -> dict[str, Any]:
    """Returns every label metric, as a mean over the queries. An item is relevant if it shares a label.

    >>> scores = score([[1, 1, 1]], [[1, 1, 1], [-1, -1, 1], [1, 1, -1]], ["cat"], ["cat", "cat", "dog"])
    >>> round(scores["map"], 4), scores["precision@1"]
    (0.8333, 1.0)

    Args:
        query_codes: (queries, bits), or packed.
        database_codes: (items, bits), or packed.
        query_labels: Multi-hot rows, or one class number or name a query.
        database_labels: The same for the items.
        bits: The length of packed codes. Needed unless they are uint8 and fill their last byte.
        cutoffs: Further values of k, such as `[5000]` for `map@5000`.

    Returns:
        The keys of a result in `metrics.json`: `map`, `map_tie_aware`; `map@k`, `precision@k`, `recall@k` and
        `ndcg@k` for k of 1, 10, 50, 100, 500 and 1000; `curves` by Hamming radius; and `chance`.
    """
    ranking = _ranking(query_codes, database_codes, bits)
    queries, items = ranking.shape
    labels = as_multi_hot(
        _as_array("query_labels", query_labels),
        _as_array("database_labels", database_labels),
        query_rows=queries,
        database_rows=items,
        known_multi_hot=False,
    )
    _check_rows("labels", labels, ranking)
    if labels[0].shape[1] != labels[1].shape[1] or not labels[0].shape[1]:
        raise RdcmhError(
            f"`query_labels` has {labels[0].shape[1]} columns and `database_labels` {labels[1].shape[1]}. "
            "Both need the same labels. Without labels, use `pair_recall`."
        )
    return retrieval.retrieval_metrics(ranking, retrieval.shared_labels(*labels), np.ravel(cutoffs).tolist())


def pair_recall(
    query_codes: Any,
    database_codes: Any,
    query_pairs: Any = None,
    database_pairs: Any = None,
    *,
    bits: int | None = None,
) -> dict[str, Any]:
    """Returns the share of queries with their own pair in the first 1, 5, 10 and 100, and `chance`.

    Two pictures, of which the first has two captions:

    >>> pictures, captions = [[1, 1], [0, 0]], [[0, 0], [1, 1], [0, 1]]
    >>> pair_recall(pictures, captions, ["a", "b"], ["a", "a", "b"])["pair_recall@1"]
    0.5

    Args:
        query_codes: (queries, bits), or packed.
        database_codes: (items, bits), or packed.
        query_pairs: A number or name a query, which its own items share. By default, its row number.
        database_pairs: The same for the items.
        bits: As in `score`.
    """
    ranking = _ranking(query_codes, database_codes, bits)
    queries, items = ranking.shape
    if query_pairs is None and database_pairs is None and queries != items:
        raise RdcmhError(
            f"There are {queries:,} queries and {items:,} items, so rows are not pairs. "
            "Give `query_pairs` and `database_pairs`."
        )
    pairs = (
        np.arange(queries) if query_pairs is None else _as_array("query_pairs", query_pairs).ravel(),
        np.arange(items) if database_pairs is None else _as_array("database_pairs", database_pairs).ravel(),
    )
    _check_rows("pairs", pairs, ranking)
    numbers = np.unique(np.concatenate(pairs), return_inverse=True)[1]
    if len(alone := np.flatnonzero(~np.isin(numbers[:queries], numbers[queries:]))):
        raise RdcmhError(f"Query {alone[0]} is of pair {pairs[0][alone[0]]}, which `database_pairs` lacks.")
    found, chance = retrieval.pair_recall(ranking, numbers[:queries], numbers[queries:])
    return {**{key: float(each.mean()) for key, each in found.items()}, "chance": chance}


def _ranking(query_codes: Any, database_codes: Any, bits: int | None) -> retrieval.Grid:
    given = {"query_codes": query_codes, "database_codes": database_codes}
    arrays = {name: _as_array(name, codes) for name, codes in given.items()}
    for name, array in arrays.items():
        if array.ndim != 2 or array.dtype.kind not in "biuf" or not array.size:
            raise RdcmhError(f"`{name}` must be numbers, a row an item, not {array.dtype} {array.shape}.")
    bits, packed = as_packed(arrays, None if bits is None else as_bits(np.asarray(bits)))
    return retrieval.hamming_distances(packed["query_codes"], packed["database_codes"], bits)


def _check_rows(kind: str, arrays: tuple[np.ndarray, np.ndarray], ranking: retrieval.Grid) -> None:
    for part, array, rows in zip(("query", "database"), arrays, ranking.shape, strict=True):
        if len(array) != rows:
            raise RdcmhError(f"`{part}_{kind}` has {len(array):,} rows, and `{part}_codes` has {rows:,}.")


def _as_array(name: str, values: Any) -> np.ndarray:
    if hasattr(values, "detach"):  # PyTorch, whose bfloat16 and gradients NumPy refuses
        values = values.detach().cpu()
        values = values.float() if values.is_floating_point() and values.element_size() < 4 else values
        values = values.numpy()
    elif hasattr(values, "toarray"):  # SciPy's sparse arrays
        values = values.toarray()
    elif isinstance(values, list | tuple) and values and hasattr(values[0], "detach"):
        values = [_as_array(name, row) for row in values]
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":  # as pandas holds strings
            array = np.array(array.tolist())
        return array.astype(np.float32) if array.dtype.kind == "V" else array  # JAX's bfloat16
    except (TypeError, ValueError) as error:
        raise RdcmhError(f"`{name}` does not convert to an array: {error}") from error
