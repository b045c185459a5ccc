"""Score a saved model, or codes from any method."""

import argparse
import json
import logging
from pathlib import Path

from rdcmh_jax.cli.config_flags import data_settings
from rdcmh_jax.cli.data_flags import add_data_flags
from rdcmh_jax.cli.tables import format_scores
from rdcmh_jax.printing import printable

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--workdir", metavar="DIR", help="a run's folder (default: the newest in runs/)")
    source.add_argument(
        "--codes", type=Path, metavar="FILE", help="a run's codes.npz, or any method's codes as .npz or .mat"
    )
    parser.add_argument("--json", action="store_true", help="print every metric as JSON")
    parser.epilog = "The data flags are needed only if the run's files have moved."
    add_data_flags(parser)


def run(args: argparse.Namespace) -> None:
    if args.codes:
        _score_codes(args)
        return

    from rdcmh_jax.runs.scoring import check_sound, evaluate_workdir
    from rdcmh_jax.runs.workdir import newest_run

    metrics = evaluate_workdir(args.workdir or newest_run(), data_settings(args))
    print(json.dumps(metrics) if args.json else format_scores(metrics, args.spell), flush=True)
    check_sound(metrics)


def _score_codes(args: argparse.Namespace) -> None:
    """Collapsed codes get a warning and not a failing status: scoring them did succeed."""
    from rdcmh_jax.evaluation.codes import read_codes
    from rdcmh_jax.evaluation.health import collapse_signs
    from rdcmh_jax.evaluation.scoring import score

    codes = read_codes(args.codes)
    metrics = score(codes)
    metrics["warnings"] = collapse_signs(codes, metrics)
    print(json.dumps(metrics) if args.json else format_scores(metrics, args.spell), flush=True)
    if metrics["warnings"]:
        logger.warning("These codes look collapsed: %s", printable(" ".join(metrics["warnings"])))
