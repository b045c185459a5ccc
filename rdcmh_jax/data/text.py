"""Turns raw text into a bag of words.

Saved vocabularies depend on `tokenize`, so its results must never change.
"""

import functools
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import scipy.sparse

# Thai, Lao, Tibetan, Myanmar, Khmer, kana, Han, and Hangul, whose particles join the word.
_UNSPACED = (
    "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
    "\uf900-\ufaff\U00020000-\U000323af"
)
_RUNS = re.compile(f"([{_UNSPACED}]+)|([^ {_UNSPACED}]+)")
_POSSESSIVE = re.compile(r"(?<=\w)['’]s\b")
# Accents, Hebrew and Arabic vowel signs, the Arabic stretch, soft hyphens and variation selectors.
_IGNORED = re.compile("[\u0300-\u036f\u0591-\u05bd\u05bf\u05c1\u05c2\u064b-\u0655\u0640\xad\ufe00-\ufe0f]")
_PLAIN_LETTERS = {"ø": "o", "ł": "l", "đ": "d", "ħ": "h", "ı": "i", "æ": "ae", "œ": "oe"}


@functools.cache
def _fold(character: str) -> str:
    if _IGNORED.match(character):
        return ""
    category = unicodedata.category(character)
    if category[0] in "LMN":
        return _PLAIN_LETTERS.get(character, character)
    # An emoji newer than this Python's tables is unassigned, and must be read as it will be later.
    return f" {character} " if category in ("So", "Cn") else " "


def tokenize(text: str) -> list[str]:
    """Splits a text into words without case or accents.

    Scripts without spaces give their characters and adjacent pairs.

    >>> tokenize("Men's Café-Crème 赤い靴")
    ['men', 'cafe', 'creme', '赤', 'い', '靴', '赤い', 'い靴']
    """
    decomposed = unicodedata.normalize("NFKD", text.replace("™", " ")).casefold()
    folded = unicodedata.normalize("NFC", "".join(map(_fold, _POSSESSIVE.sub("", decomposed))))
    tokens: list[str] = []
    for unspaced, word in _RUNS.findall(folded):
        tokens += [word] if word else [*unspaced, *map("".join, itertools.pairwise(unspaced))]
    return tokens


def build_vocabulary(texts: Iterable[str], size: int) -> tuple[str, ...]:
    """Returns the `size` words that occur in the most texts, commonest first and then by code point."""
    counts = Counter(word for text in texts for word in set(tokenize(text)))
    return tuple(sorted(counts, key=lambda word: (-counts[word], word))[:size])


def bag_of_words(texts: Iterable[str], vocabulary: Sequence[str]) -> "scipy.sparse.csr_array":
    """Returns a sparse float32 matrix (texts, vocabulary), with 1 where a text holds the word."""
    import scipy.sparse  # not above: a search starts without it

    index = _word_index(tuple(vocabulary))
    columns: list[int] = []
    starts = [0]
    for text in texts:
        columns += sorted({index[word] for word in tokenize(text) if word in index})
        starts.append(len(columns))
    parts = np.ones(len(columns), np.float32), np.array(columns, np.int64), np.array(starts, np.int64)
    return scipy.sparse.csr_array(parts, shape=(len(starts) - 1, len(vocabulary)))


def unknown_words(text: str, vocabulary: Sequence[str]) -> list[str]:
    """Returns the words that `bag_of_words` leaves out, once each and in order."""
    index = _word_index(tuple(vocabulary))
    return [word for word in dict.fromkeys(tokenize(text)) if word not in index]


@functools.lru_cache(maxsize=8)
def _word_index(vocabulary: tuple[str, ...]) -> dict[str, int]:
    return {word: column for column, word in enumerate(vocabulary)}
