"""Whether typed words find their items in an index of the emoji demo or of fashion.

Emoji: every name, as it is, in the plural or singular, after an article, and as the emoji itself, should
have its emoji in the first three. The `inflect` package makes those forms, so they owe nothing to the
search's own rules.

Fashion: the first ten titles for a two-word query should have both words, singular or plural.
"""

import argparse
import logging
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import inflect
import numpy as np

from rdcmh_jax.search.index import Index, Item

ENGLISH = inflect.engine()
WAYS = {"By codes alone": False, "With words": True}
IRREGULAR = {"mice": "mouse", "geese": "goose", "maple leaves": "maple leaf", "wolves": "wolf face"}
FASHION = {
    "Brand": (
        *("nike shorts", "puma backpack", "adidas jacket", "fossil watch", "reebok socks", "levis jeans"),
        *("fastrack sunglasses", "wrangler shirt", "lakme lipstick", "catwalk heels", "fila sandals"),
        *("titan watches", "jockey briefs", "baggit wallet", "converse shoes", "fabindia kurta"),
    ),
    "Pattern or material": (
        *("striped shirt", "printed kurta", "check shirt", "leather belt", "solid tie", "floral top"),
        *("printed sari", "striped polo", "leather wallets", "silk sari", "canvas shoes", "printed dress"),
    ),
    "Colour": (
        *("red handbag", "black heels", "blue jeans", "white cap", "green dress", "brown sandals"),
        *("pink top", "grey sweatshirt", "gold earrings", "purple scarf", "navy trousers", "yellow backpack"),
    ),
}


@cache
def other_number(name: str) -> str:
    """The head of "face with hat" or "man: beard" is its first noun."""
    head, *rest = re.split(r"(:| (?:with|of|in|on|and|for) )", name, maxsplit=1)
    plural_already = re.search(r"[^siu]s$", head) and ENGLISH.singular_noun(head)
    return "".join([plural_already or ENGLISH.plural_noun(head), *rest])


def emoji_rows(index: Index, items: list[Item]) -> Iterator[str]:
    names = [item.fields["name"] for item in items]
    forms = {
        "The name": names,
        "Its plural or singular": [other_number(name) for name in names],
        'After "a" or "an"': [ENGLISH.a(name) for name in names],
        'After "the"': [f"the {name}" for name in names],
        "The emoji itself": [item.fields["emoji"] for item in items],
    }
    cases = {title: list(zip(typed, names, strict=True)) for title, typed in forms.items()}
    cases["Irregular: " + ", ".join(IRREGULAR)] = list(IRREGULAR.items())
    for title, pairs in cases.items():
        cells, missed = [], []
        for rerank in WAYS.values():
            found = index.search_many(text=[typed for typed, _ in pairs], k=3, rerank=rerank)
            missed = [
                typed
                for (typed, name), hits in zip(pairs, found, strict=True)
                if name not in [hit.fields["name"] for hit in hits]
            ]
            cells.append(f"{1 - len(missed) / len(pairs):.1%}")
        yield f"| {title} | {len(pairs):,} | {' | '.join(cells)} | {'; '.join(missed[:8])} |"


def has_words(title: str, query: str) -> bool:
    words = set(re.findall(r"\w+", title.lower()))
    return all({word, word.removesuffix("s"), other_number(word)} & words for word in query.split())


def fashion_rows(index: Index, items: list[Item]) -> Iterator[str]:
    """A query is asked only if ten titles have its words."""
    titles = [item.text.lower() for item in items]
    for kind, written in FASHION.items():
        queries = [
            query
            for query in written
            if sum(has_words(title, query) for title in titles if all(w[:3] in title for w in query.split()))
            >= 10
        ]
        cells, missed = [], []
        for rerank in WAYS.values():
            found = zip(queries, index.search_many(text=queries, k=10, rerank=rerank), strict=True)
            shares = {query: sum(has_words(hit.text, query) for hit in hits) / 10 for query, hits in found}
            missed = [f"{query} ({share:.0%})" for query, share in shares.items() if share < 1]
            cells.append(f"{np.mean(list(shares.values())):.1%}")
        yield f"| {kind} | {len(queries)} | {' | '.join(cells)} | {'; '.join(missed)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("index", type=Path)
    logging.disable(logging.WARNING)  # By codes alone, many queries have no known word.
    index = Index.open(parser.parse_args().index)
    items = index.browse(0, len(index)).items
    is_emoji = "subcategory" in items[0].fields
    print(
        "In the first three:" if is_emoji else "Of the first ten titles, those with both words:", end="\n\n"
    )
    print(f"| Typed | Queries | {' | '.join(WAYS)} | Short, with words |\n|---|--:|--:|--:|---|")
    print(*(emoji_rows if is_emoji else fashion_rows)(index, items), sep="\n")


if __name__ == "__main__":
    main()
