"""Packs texts end to end into rows of a few fixed lengths, so that a network sees almost no padding."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int32

from rdcmh_jax.encoders.tokenizer import PADDING

# Attention costs the square of a row's length, and each length is compiled once.
ROW_LENGTHS = (32, 64, 256, 512)
SLOTS = 16  # the most texts in a row


class Pack(NamedTuple):
    """Rows of one length. A token is its id, its position in its text, and its text's slot in the row."""

    tokens: Int32[np.ndarray, "rows length 3"]
    texts: Int32[np.ndarray, "rows slots"]  # the number of each slot's text, or PADDING


def pack(token_ids: Sequence[Sequence[int]]) -> list[Pack]:
    """Lays every text out once, in a `Pack` for each row length that is needed."""
    rows_by_length = defaultdict(list)
    for length, texts in _fill_rows([len(ids) for ids in token_ids]):
        rows_by_length[length].append(texts)
    return [_lay_out(rows, length, token_ids) for length, rows in rows_by_length.items()]


def _fill_rows(lengths: list[int]) -> Iterator[tuple[int, list[int]]]:
    """Yields each row's length and texts. A row takes the longest texts that still fit."""
    waiting = defaultdict(list)
    for text, length in enumerate(lengths):
        waiting[length].append(text)
    # The shortest row is for a query alone: many texts would not fill it well.
    row_lengths = ROW_LENGTHS if sum(lengths) <= ROW_LENGTHS[0] else ROW_LENGTHS[1:]
    while waiting:
        room = row_length = next(length for length in row_lengths if length >= max(waiting))
        texts: list[int] = []
        while len(texts) < SLOTS and (fitting := [length for length in waiting if length <= room]):
            length = max(fitting)
            texts.append(waiting[length].pop())
            room -= length
            if not waiting[length]:
                del waiting[length]
        yield row_length, texts


def _lay_out(rows: list[list[int]], length: int, token_ids: Sequence[Sequence[int]]) -> Pack:
    tokens = np.full((len(rows), length, 3), PADDING, np.int32)
    texts = np.full((len(rows), SLOTS), PADDING, np.int32)
    for row, members in enumerate(rows):
        texts[row, : len(members)] = members
        laid = [
            (token, position, slot)
            for slot, text in enumerate(members)
            for position, token in enumerate(token_ids[text])
        ]
        tokens[row, : len(laid)] = np.reshape(laid, (-1, 3))
    return Pack(tokens, texts)
