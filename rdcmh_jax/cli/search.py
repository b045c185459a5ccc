"""Find the items nearest to some words, a picture, a feature vector or an indexed item."""

import argparse
import json
from pathlib import Path

from rdcmh_jax.cli.tables import format_table

CELL_WIDTH = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX")
    query = parser.add_mutually_exclusive_group(required=True)
    query.add_argument("--text", metavar="WORDS")
    query.add_argument("--image", type=Path, metavar="FILE")
    query.add_argument("--vector", metavar="FILE_OR_NUMBERS", help="an .npy or text file, or 0.1,0.2,...")
    query.add_argument("--id", help="an item of the index")
    parser.add_argument("-k", type=int, default=10, help="how many results (default: 10)")
    parser.add_argument("--source", metavar="MODALITY", help="the modality of the --vector, or of the --id")
    parser.add_argument("--target", metavar="MODALITY", help="the modality to search (default: another one)")
    parser.add_argument(
        "--no-rerank", dest="rerank", action="store_false", help="order by plain Hamming distance"
    )
    parser.add_argument("--json", action="store_true", help="print a JSON list, with every field")


def run(args: argparse.Namespace) -> None:
    from rdcmh_jax.search.index import CurrentBuild, Index
    from rdcmh_jax.search.vectors import read_vector

    current = CurrentBuild(args.index)
    if args.id is not None:
        query = {"id": args.id, "source": args.source}
    elif args.vector is not None:
        vector = read_vector(args.vector)
        query = {current().source_for("features", args.source, len(vector)): vector}
    elif args.text is not None:
        query = {current().source_for("text", args.source): args.text}
    else:
        query = {current().source_for("image", args.source): args.image}
    hits = Index(current).search(k=args.k, target=args.target, rerank=args.rerank, **query)
    if args.json:
        print(json.dumps([vars(hit) for hit in hits]))
    elif hits:
        decimals = 0 if isinstance(hits[0].distance, int) else 2
        columns = {
            "id": [hit.id for hit in hits],
            "distance": [f"{hit.distance:.{decimals}f}" for hit in hits],
            "text": [_shortened(hit.text) for hit in hits],
            "labels": [_shortened(", ".join(hit.labels)) for hit in hits],
        }
        shown = {name: cells for name, cells in columns.items() if any(cells)}
        print(format_table(list(shown), zip(*shown.values(), strict=True)))


def _shortened(text: str) -> str:
    return text if len(text) <= CELL_WIDTH else f"{text[: CELL_WIDTH - 3]}..."
