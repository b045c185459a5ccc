"""Write an index's codes as an .npy file, or as hex or bit strings."""

import argparse
from pathlib import Path

from rdcmh_jax.errors import RdcmhError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("index", type=Path, metavar="INDEX")
    parser.add_argument("--modality", default="image", help="whose codes (default: image)")
    parser.add_argument(
        "--format", choices=("npy", "hex", "bits"), help="default: npy if --out ends in .npy, else hex"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: standard output, for hex and bits")
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")


def run(args: argparse.Namespace) -> None:
    form = args.format or ("npy" if args.out and args.out.suffix.lower() == ".npy" else "hex")
    if form == "npy" and not args.out:
        raise RdcmhError("--format npy needs a file: add --out codes.npy.")

    from rdcmh_jax.search.export import export

    export(args.index, args.modality, form, args.out, overwrite=args.overwrite)
