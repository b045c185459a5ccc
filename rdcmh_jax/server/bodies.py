"""Reads the JSON bodies of searches: a vector, or a batch of queries."""

import json
import re
from typing import Any

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.server import limits

# The closing quote is optional so that an unclosed string is scanned once, not again from each quote in it.
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_FEW_VALUES = 100_000  # are parsed whatever the index takes, so that a mistake gets its exact reason


def read_vector(body: bytes) -> list[float]:
    """Returns the numbers of a JSON list."""
    body = _as_utf8(body)
    values = _parsed(body) if _is_small(body, nested=1, values=len(body)) else None
    if not isinstance(values, list) or not _is_vector(values):
        raise RdcmhError("The body must be a JSON list of numbers, such as [0.1, 0.2].")
    return values


def read_batch(body: bytes, k: int, width: int) -> tuple[str, list[Any]]:
    """Returns the kind of a batch's queries ("text", "id" or "vector") and the queries.

    `width` is the length of the longest vector that the index takes.
    """
    body, most = _as_utf8(body), limits.MAX_BATCH_QUERIES
    too_many = f"A batch has at most {most:,} queries and {limits.MAX_BATCH_HITS:,} hits"
    if not _is_small(body, nested=most + 3, values=max(most * width, _FEW_VALUES)):
        vectors = f", and a vector at most {width:,} numbers" if width else ""
        raise RdcmhError(f"{too_many}{vectors}. Divide it.")
    match _parsed(body):
        case {"texts": list(queries), **rest} if not rest and all(isinstance(each, str) for each in queries):
            kind = "text"
            if any(len(each) > limits.MAX_QUERY_CHARACTERS for each in queries):
                raise RdcmhError(f"A text is over the limit of {limits.MAX_QUERY_CHARACTERS:,} characters.")
        case {"ids": list(queries), **rest} if not rest:
            kind = "id"
            if not all(type(each) in (str, int) for each in queries):
                raise RdcmhError("An id is a string or a whole number.")
        case {"vectors": list(queries), **rest} if not rest and all(map(_is_vector, queries)):
            kind = "vector"
        case _:
            raise RdcmhError(
                'The body must be {"texts": ["red hat", ...]}, {"ids": ["a1", ...]} or '
                '{"vectors": [[0.1, 0.2], ...]}. Options go in the address.'
            )
    if len(queries) > most or len(queries) * k > limits.MAX_BATCH_HITS:
        raise RdcmhError(f"{too_many}. Divide it.")
    return kind, queries


def _is_small(body: bytes, *, nested: int, values: int) -> bool:
    """Tells, without parsing, whether the JSON has at most so many `nested` parts and `values` in all.

    Nested parts are strings, lists and objects. Parsed, each takes up to thirty times its bytes.
    """
    bare, strings = _STRING.subn(b"", body, count=nested + 1)
    return strings + bare.count(b"[") + bare.count(b"{") <= nested and bare.count(b",") < values


def _as_utf8(body: bytes) -> bytes:
    """Converts the UTF-16 in which PowerShell saves a file."""
    encoding = json.detect_encoding(body)
    return body if encoding.startswith("utf-8") else body.decode(encoding, errors="replace").encode()


def _parsed(body: bytes) -> Any:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None


def _is_vector(values: Any) -> bool:
    """Checks for a list of numbers. NumPy would keep a whole number beyond 64 bits as an object."""
    return isinstance(values, list) and all(
        type(value) is float or (type(value) is int and abs(value) < 2**63) for value in values
    )
