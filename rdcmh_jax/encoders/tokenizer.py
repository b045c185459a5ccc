"""Texts to token ids, for a pretrained text backbone. A tokenizer is the text of its tokenizer.json."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Int32

from rdcmh_jax.encoders.description import Backbone
from rdcmh_jax.encoders.hub import find_backbone_file
from rdcmh_jax.errors import RdcmhError

PADDING = -1  # no tokenizer's id, whichever token it pads with itself
_CHUNK = 4096
# Far more than 512 tokens of any ordinary text, and it spares tokenising a whole book to keep its first page.
_MAX_CHARACTERS = 32 * 512


def load_tokenizer(backbone: Backbone, source: str = "") -> str:
    """Reads the tokenizer in a folder or under a Hugging Face name (by default the backbone's own)."""
    if backbone.tokens is None:
        raise RdcmhError(f"{backbone.name} has no tokenizer. Choose a pretrained text backbone.")
    path = find_backbone_file(backbone, source, "tokenizer.json")
    try:
        text = path.read_text(encoding="utf-8-sig")
        tokenizer = _parse(text)
    except (OSError, UnicodeError, RdcmhError) as error:
        raise RdcmhError(f"Cannot read {path}: {error}") from error
    vocabulary, (marker, marker_id) = backbone.tokens.vocabulary, backbone.tokens.marker
    if tokenizer.token_to_id(marker) != marker_id or tokenizer.get_vocab_size() > vocabulary:
        raise RdcmhError(
            f"{path} does not suit {backbone.name}, which has {vocabulary:,} tokens "
            f"with {marker} as number {marker_id}."
        )
    return text


def tokenize(tokenizer_json: str, texts: Sequence[str], limit: int) -> Iterator[list[int]]:
    """Yields each text's token ids between the start and end marks, cut to `limit` with both marks kept."""
    for ids in token_ids(tokenizer_json, texts):
        yield ids if len(ids) <= limit else ids[: limit - 1] + ids[-1:]


def pad(texts: Iterable[list[int]], length: int) -> Int32[np.ndarray, "texts length"]:
    return np.array([ids + [PADDING] * (length - len(ids)) for ids in texts], np.int32).reshape(-1, length)


def count_tokens(tokenizer_json: str, texts: Sequence[str]) -> Int32[np.ndarray, " texts"]:
    """Counts each text's tokens before it is cut, with its two marks."""
    return np.fromiter(map(len, token_ids(tokenizer_json, texts)), np.int32, len(texts))


def has_known_token(tokenizer_json: str, texts: Sequence[str]) -> Bool[np.ndarray, " texts"]:
    """Tells whether each text has a token that is not special, unknown or punctuation."""
    known = _meaningful_ids(tokenizer_json)
    return np.array([not known.isdisjoint(tokens) for tokens in token_ids(tokenizer_json, texts)], bool)


def token_ids(tokenizer_json: str, texts: Sequence[str], *, marks: bool = True) -> Iterator[list[int]]:
    """Gives each text's token ids, uncut, with or without the marks at its ends."""
    tokenizer = _parse(tokenizer_json)
    for start in range(0, len(texts), _CHUNK):
        chunk = [readable(text) for text in texts[start : start + _CHUNK]]
        yield from (list(each.ids) for each in tokenizer.encode_batch(chunk, add_special_tokens=marks))


def token_number(tokenizer_json: str, token: str) -> int | None:
    return _parse(tokenizer_json).token_to_id(token)


def readable(text: str) -> str:
    """Cuts a very long text, and drops lone surrogates, which a command line can carry but UTF-8 cannot."""
    return text[:_MAX_CHARACTERS].encode(errors="ignore").decode()


@lru_cache(maxsize=4)
def _parse(tokenizer_json: str) -> Any:
    """Parses a tokenizer. The result is never changed, so threads can share it."""
    from tokenizers import Tokenizer

    try:
        # With no added tokens, a "[PAD]" or "[SEP]" in a user's text stays text.
        settings = json.loads(tokenizer_json) | {"padding": None, "truncation": None, "added_tokens": []}
        tokenizer: Any = Tokenizer.from_str(json.dumps(settings))
        return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer  # needed from release 1.0
    except Exception as error:  # tokenizers raises plain Exceptions
        raise RdcmhError(f"The tokenizer is damaged ({error}). Get the file again.") from error


@lru_cache(maxsize=4)
def _meaningful_ids(tokenizer_json: str) -> frozenset[int]:
    special = re.compile(r"\[.*\]|<.*>")
    return frozenset(
        index
        for token, index in _parse(tokenizer_json).get_vocab().items()
        if any(map(str.isalnum, token.removesuffix("</w>"))) and not special.fullmatch(token)
    )
