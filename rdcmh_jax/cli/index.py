"""Encode a collection with a trained model, into an index that can be searched."""

import argparse
from pathlib import Path

from rdcmh_jax.cli.data_flags import add_data_flags, data_overrides


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workdir",
        metavar="DIR",
        help="a run or a saved model (default: the index's with --add or --sync, else the newest in runs/)",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="INDEX", help="the index's folder")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--add", action="store_true", help="add to the index, replacing items by id")
    existing.add_argument(
        "--sync",
        action="store_true",
        help="add, update and remove items, so that the index matches its source",
    )
    existing.add_argument("--overwrite", action="store_true", help="replace the whole index")
    parser.add_argument(
        "--fields", metavar="COLUMNS", help="columns to keep and show, or 'none' (default: all)"
    )
    parser.add_argument("--dask", metavar="ADDRESS", help="encode on the workers of this Dask scheduler")
    parser.epilog = "With no --data, the run's own data is indexed, and --sync reads the index's own source."
    add_data_flags(parser)


def run(args: argparse.Namespace) -> None:
    from rdcmh_jax.search.ingest.collection import index_collection

    fields = None if args.fields is None else [name.strip() for name in args.fields.split(",")]
    written = index_collection(
        _workdir(args),
        args.out,
        data_overrides(args),
        fields=[] if fields == ["none"] else fields,
        add=args.add,
        sync=args.sync,
        overwrite=args.overwrite,
        dask=args.dask,
    )
    counts = f"{written.added:,} added, {written.updated + written.unchanged:,} replaced."
    if args.sync:
        counts = f"{written.changes}. Encoded {written.encoded:,}."
    print(f"{args.out} holds {written.total:,} items: {counts}")


def _workdir(args: argparse.Namespace) -> Path | None:
    if args.workdir:
        from rdcmh_jax.remote import local_copy

        return local_copy(args.workdir)
    if args.add or args.sync:
        return None
    from rdcmh_jax.runs.workdir import newest_run

    return newest_run()
