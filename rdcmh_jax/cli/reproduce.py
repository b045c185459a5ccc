"""Run the paper's experiments on a data set, and write their tables and plots."""

import argparse

from rdcmh_jax.cli.config_flags import add_config_flags, config_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="where results are kept and added to")
    parser.add_argument("--parts", default="", metavar="A,B", help="the experiments to run (default: all)")
    parser.add_argument("--methods", default="", metavar="A,B", help="the methods to run (default: all)")
    parser.add_argument("--bits", default="", metavar="N,M", help="code lengths, in place of each part's own")
    parser.add_argument("--seeds", type=int, default=5, metavar="N", help="how many seeds (default: 5)")


def run(args: argparse.Namespace) -> None:
    config = config_from(args)

    from rdcmh_jax.evaluation.experiments.reproduce import reproduce

    reproduce(config, args.out)
