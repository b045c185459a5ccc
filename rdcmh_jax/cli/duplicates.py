"""List the groups of items that show the same photo, saved again or resized."""

import argparse
import json
import logging
from pathlib import Path

from rdcmh_jax.printing import counted, printable

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX")
    parser.add_argument("--json", action="store_true", help="print a list of groups, each a list of ids")


def run(args: argparse.Namespace) -> None:
    from rdcmh_jax.search.index import Index

    with Index.open(args.index) as index:
        groups = index.duplicates()
    if args.json:
        print(json.dumps(groups))
    elif groups:
        print("\n\n".join("\n".join(map(printable, group)) for group in groups))
    if groups:
        spare = counted(sum(len(group) - 1 for group in groups), "picture")
        logger.info("%s, with %s to spare. Nothing was deleted.", counted(len(groups), "group"), spare)
    else:
        logger.info("No photo is in the index twice.")
