"""Items' ids, which are always stored as strings."""

import numbers
from collections.abc import Iterable
from typing import Any

from rdcmh_jax.errors import RdcmhError

MAX_ID_LENGTH = 1024


def as_id(value: Any) -> str:
    if not isinstance(value, str | numbers.Integral) or not 0 < len(str(value)) <= MAX_ID_LENGTH:
        raise RdcmhError(
            f"An id is a whole number or a string of 1 to {MAX_ID_LENGTH:,} characters, not {value!r:.60}."
        )
    # Lone surrogates, from file names that are not UTF-8, are spelled out so that ids stay distinct.
    return str(value).encode(errors="backslashreplace").decode()


def as_ids(values: Any) -> list[str]:
    """One id alone counts as a list of one."""
    several = isinstance(values, Iterable) and not isinstance(values, str | bytes)
    return [as_id(value) for value in (values if several else [values])]
