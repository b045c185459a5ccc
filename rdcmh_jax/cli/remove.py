"""Remove items from an index by id."""

import argparse
from pathlib import Path

from rdcmh_jax.errors import RdcmhError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX")
    parser.add_argument("ids", nargs="+", metavar="ID")


def run(args: argparse.Namespace) -> None:
    from rdcmh_jax.search.index import Index

    with Index.open(args.index) as index:
        if unknown := [name for name in args.ids if name not in index]:
            raise RdcmhError(f"{args.index} has no item with the id {unknown[0]!r}. Nothing was removed.")
        removed = index.remove(args.ids)
        print(f"{args.index} holds {len(index):,} items: {removed:,} removed.")
