"""Searches each method's settings on validation rows, and writes a config with the best."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from rdcmh_jax.config.automatic import chosen_only
from rdcmh_jax.config.baselines import with_released_keys
from rdcmh_jax.config.overrides import override
from rdcmh_jax.config.schema import INCIDENTAL, Config, Settings
from rdcmh_jax.data.fingerprint import fingerprint
from rdcmh_jax.data.load import reported
from rdcmh_jax.errors import RdcmhError, suggest
from rdcmh_jax.evaluation.columns import HEADLINES, METRICS, Metric
from rdcmh_jax.experiments.manifest import local_folder
from rdcmh_jax.experiments.runner import Runner
from rdcmh_jax.experiments.space import SearchSpace, import_optuna
from rdcmh_jax.experiments.trial_report import write_trial_report
from rdcmh_jax.experiments.trials import KIND, Trial, TrialFolder, best_trial, describe
from rdcmh_jax.methods.method import Method
from rdcmh_jax.methods.registry import METHODS, NEED_LABELS, find_method
from rdcmh_jax.printing import printable

logger = logging.getLogger(__name__)

PROTOCOLS = ("encoded", "unseen")
MAX_TRIALS = 10_000
ALL = "all"


class Outcome(NamedTuple):
    """`trials` has every method of the folder, and `asked` names this call's."""

    config_path: Path
    metric: Metric
    trials: dict[str, list[Trial]]
    asked: list[str]
    headlines: Sequence[Metric]
    report_path: Path


def tune(
    config: Config,
    out: str | Path,
    *,
    methods: Sequence[str | Method] = (),
    trials: int = 20,
    metric: str = "",
) -> Outcome:
    """Brings each method, or else the config's own, up to `trials` finished trials."""
    import_optuna()
    if not 0 <= trials <= MAX_TRIALS:
        raise RdcmhError(f"`trials` is a count from 0 to {MAX_TRIALS}, not {trials}.")
    if metric and metric not in METRICS:
        raise RdcmhError(f"`metric`: there is no metric '{metric}'. {suggest(metric, METRICS)}")
    found = [find_method(method) for method in methods or [config.method] if method != ALL]
    folder, runner, config = TrialFolder(local_folder(out)), Runner(), chosen_only(config)
    KIND.check(folder.folder)
    held_out = override(config, {"data.validation": True})
    dataset = reported(runner.dataset(held_out.data))
    if ALL in methods:
        found += [METHODS[name] for name in METHODS if dataset.train_labels.any() or name not in NEED_LABELS]
    relevance = "label" if dataset.labels[dataset.query].any() else "pair"
    goal = _goal(metric, relevance)
    spaces = {method.name: SearchSpace(held_out, dataset, method) for method in found}
    folder.claim(config, goal.key, fingerprint(dataset))
    logger.info(
        "Searching by %s on %d validation rows, with %d left to train on.",
        *(goal.title, len(dataset.query), len(dataset.train)),
    )
    try:
        for space in spaces.values():
            _search(space, runner, folder, config, goal, trials)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Stopped. Finished trials are kept: run the same command to go on.") from None
    finished = folder.write_config(config)
    write_trial_report(folder.report_path, finished, goal, relevance)
    return Outcome(folder.config_path, goal, finished, list(spaces), HEADLINES[relevance], folder.report_path)


def _goal(metric: str, relevance: str) -> Metric:
    if metric and relevance == "pair" and relevance not in METRICS[metric].shown_for:
        raise RdcmhError(
            f"{metric} needs labels, and no validation row has one. Use `metric=pair_recall@10`."
        )
    return METRICS[metric] if metric else HEADLINES[relevance][0]


def _search(
    space: SearchSpace, runner: Runner, folder: TrialFolder, config: Config, goal: Metric, budget: int
) -> None:
    name = space.method.name
    setup = {key: value for key, value in space.usual.items() if key not in INCIDENTAL and value is not None}
    setup = with_released_keys(setup, name) | {"its code": space.method.code_digest}
    with folder.trials_of(name, setup) as trials:
        while len(trials) < budget:
            settings = _next_settings(space, trials)
            if settings is None:
                logger.info("%s: there is nothing left to try after trial %d.", name, len(trials))
                return
            trials.append(_try(space, runner, settings, goal))
            folder.save(name, setup, trials)
            folder.write_config(config)
            _show(name, trials, budget)


def _next_settings(space: SearchSpace, trials: Sequence[Trial]) -> Settings | None:
    # To the sampler, a trial that failed or collapsed scores below any other.
    tried = [(trial.settings, -1.0 if trial.problem else trial.score or 0.0) for trial in trials]
    for point in space.proposals(tried):
        try:
            settings = space.settings(point)
        except RdcmhError:  # choices that do not go together
            continue
        if all(settings != trial.settings for trial in trials):
            return settings
    return None


def _try(space: SearchSpace, runner: Runner, settings: Settings, goal: Metric) -> Trial:
    start = time.perf_counter()
    metrics, _, error, _ = runner.attempt(space.configured(settings), space.method, PROTOCOLS)
    every: dict[str, dict[str, float]] = {}
    for result in metrics.get("results", ()):
        name = f"{result['protocol']}, {result['query']} to {result['database']}"
        for key in METRICS:
            if key in result:
                every.setdefault(key, {})[name] = result[key]
    scores = every.get(goal.key, {})
    problem = (
        f"failed: {error}" if error else " ".join(f"collapsed: {sign}" for sign in metrics["warnings"][:1])
    )
    seconds = round(time.perf_counter() - start, 2)
    return Trial(settings, fmean(scores.values()) if scores else None, scores, seconds, problem, every)


def _show(method: str, trials: Sequence[Trial], budget: int) -> None:
    last, best = trials[-1], best_trial(trials)
    minutes = fmean(trial.seconds for trial in trials) * (budget - len(trials)) / 60
    remarks = [f"best {best.score:.4f}"] if best else []
    remarks += [
        f"{last.seconds:.0f} s",
        *[f"about {max(1, round(minutes))} min left"] * (len(trials) < budget),
    ]
    outcome = last.problem or f"{last.score:.4f}"
    line = f"{method} [{len(trials)}/{budget}] {outcome} ({', '.join(remarks)}): {describe(last.settings)}"
    logger.log(logging.WARNING if last.problem else logging.INFO, "%s", printable(line))
