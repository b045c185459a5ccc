"""Find the items nearest to some words, a picture, a feature vector or an indexed item."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdcmh_jax.cli.tables import format_table
from rdcmh_jax.errors import RdcmhError

if TYPE_CHECKING:
    from rdcmh_jax.search.query.answers import Answer

CELL_WIDTH = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX")
    query = parser.add_mutually_exclusive_group(required=True)
    query.add_argument("--text", metavar="WORDS")
    query.add_argument("--image", type=Path, metavar="FILE")
    query.add_argument("--vector", metavar="FILE_OR_NUMBERS", help="an .npy or text file, or 0.1,0.2,...")
    query.add_argument("--id", help="an item of the index")
    query.add_argument("--texts", metavar="FILE", help="many queries, one a line; - is standard input")
    query.add_argument("--images", type=Path, nargs="+", metavar="FILE", help="many pictures")
    query.add_argument("--vectors", metavar="FILE", help="an .npy or text file with a row for each query")
    query.add_argument("--ids", metavar="FILE", help="many items, one a line; - is standard input")
    parser.add_argument("-k", type=int, default=10, help="how many results (default: 10)")
    parser.add_argument("--label", action="append", metavar="NAME", help="only items with this label")
    parser.add_argument(
        "--where", action="append", metavar="CONDITION", help="only items whose fields meet it: 'price<50'"
    )
    parser.add_argument("--source", metavar="MODALITY", help="the modality of the --vector, or of the --id")
    parser.add_argument("--target", metavar="MODALITY", help="the modality to search (default: another one)")
    parser.add_argument(
        "--no-rerank", dest="rerank", action="store_false", help="order by plain Hamming distance alone"
    )
    parser.add_argument("--json", action="store_true", help="print a JSON list, with every field")


def run(args: argparse.Namespace) -> None:
    from rdcmh_jax.search.query.answers import Options
    from rdcmh_jax.search.query.current import CurrentBuild
    from rdcmh_jax.search.query.filters import make_filter
    from rdcmh_jax.search.query.searcher import Searcher
    from rdcmh_jax.search.reader import log_notes

    options = Options(args.k, args.target, args.rerank, make_filter(args.label, args.where))
    current = CurrentBuild(args.index)
    kind, queries = _queries(args)

    def search(searcher: Searcher) -> list["Answer"]:
        if kind == "id":
            return searcher.by_ids(queries, args.source, options)
        source = searcher.source_for(kind, args.source, len(queries[0]) if kind == "features" else 0)
        return searcher.by_values(source, queries, options)

    answers = current.read(search)
    log_notes(answers)
    many = any(given is not None for given in (args.texts, args.images, args.vectors, args.ids))
    names = [str(number + 1 if kind == "features" else query) for number, query in enumerate(queries)]
    if args.json:
        hits = [[vars(hit) for hit in answer.hits] for answer in answers]
        named = [{"query": name, "hits": each} for name, each in zip(names, hits, strict=True)]
        print(json.dumps(named if many else hits[0]))
    elif any(answer.hits for answer in answers):
        asked = [each.field for each in options.filter.conditions] if options.filter else []
        print(_table(answers, names if many else [""], asked))


def _queries(args: argparse.Namespace) -> tuple[str, Any]:
    """Their kind, and a list of them."""
    from rdcmh_jax.search.query.vectors import read_vector, read_vectors

    if args.id is not None or args.ids is not None:
        return "id", [args.id] if args.ids is None else _lines(args.ids)
    if args.text is not None or args.texts is not None:
        return "text", [args.text] if args.texts is None else _lines(args.texts)
    if args.vector is not None or args.vectors is not None:
        return "features", read_vector(args.vector)[None] if args.vectors is None else read_vectors(
            args.vectors
        )
    return "image", args.images or [args.image]


def _lines(path: str) -> list[str]:
    """Blank lines are no queries."""
    data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise RdcmhError(f"{path} is not UTF-8 text. Save it as that, with one query a line.") from error
    if lines := [line for line in text.replace("\r", "\n").split("\n") if line.strip()]:
        return lines
    raise RdcmhError(f"{path} holds no query. Give one a line.")


def _table(answers: Sequence["Answer"], names: Sequence[str], fields: Sequence[str]) -> str:
    """The `fields` that were filtered by get a column each."""
    hits = [hit for answer in answers for hit in answer.hits]
    decimals = 0 if all(isinstance(hit.distance, int) for hit in hits) else 2
    by_words = any(hit.found_by != "codes" for hit in hits)
    columns = {
        "query": [_shortened(name) for name, answer in zip(names, answers, strict=True) for _ in answer.hits],
        "id": [hit.id for hit in hits],
        "distance": [f"{hit.distance:.{decimals}f}" for hit in hits],
        "text": [_shortened(hit.text) for hit in hits],
        "found by": [hit.found_by for hit in hits if by_words],
        "labels": [_shortened(", ".join(hit.labels)) for hit in hits],
    }
    asked = {field.casefold() for field in fields} - columns.keys()
    for name in dict.fromkeys(name for hit in hits for name in hit.fields if name.casefold() in asked):
        columns[name] = [_shortened(hit.fields.get(name, "")) for hit in hits]
    shown = {name: cells for name, cells in columns.items() if any(cells)}
    return format_table(list(shown), zip(*shown.values(), strict=True))


def _shortened(text: str) -> str:
    return text if len(text) <= CELL_WIDTH else f"{text[: CELL_WIDTH - 3]}..."
