"""Train a model, score it and write a report. Run it again to resume."""

import argparse
import json
import sys

from rdcmh_jax.cli.config_flags import add_config_flags, config_from
from rdcmh_jax.cli.encoder_flags import add_encoders_flag, encoder_references
from rdcmh_jax.cli.host_flags import add_host_flags, joined_hosts
from rdcmh_jax.cli.tables import format_scores, format_table
from rdcmh_jax.config.schema import Config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument(
        "--workdir", metavar="DIR", help="a folder or gs:// address for the run (default: runs/<name>)"
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="start again, and replace the workdir's run once the new one is whole",
    )
    parser.add_argument("--json", action="store_true", help="print metrics.json in place of the table")
    add_encoders_flag(parser)
    add_host_flags(parser)


def run(args: argparse.Namespace) -> None:
    config = config_from(args)
    with joined_hosts(args):
        _train(config, args)


def _train(config: Config, args: argparse.Namespace) -> None:
    from rdcmh_jax.methods.registry import find_method
    from rdcmh_jax.runs.examples import HEADER, example_searches
    from rdcmh_jax.runs.own_code import Learner
    from rdcmh_jax.runs.run import run_in_workdir
    from rdcmh_jax.runs.scoring import check_sound

    learner = Learner(find_method(config.method), encoder_references(args))
    finished = run_in_workdir(config, args.workdir, learner=learner, overwrite=args.overwrite)
    if finished is None:
        return
    print(
        json.dumps(finished.metrics) if args.json else format_scores(finished.metrics, args.spell), flush=True
    )
    check_sound(finished.metrics)
    if not args.json and (searches := example_searches(finished)):
        print("\n" + format_table(HEADER, searches), flush=True)
    print(f"The model, codes and report.html are in {finished.workdir}", file=sys.stderr)
