"""Many runs on the same files, which are read once. So are frozen features and kernel layers made once."""

import dataclasses
import gc
import hashlib
import logging
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.config.schema import Config, EncoderConfig
from rdcmh_jax.data.dataset import Dataset
from rdcmh_jax.data.load import as_dataset, read_source
from rdcmh_jax.data.modalities import Features, Matrix
from rdcmh_jax.encoders.heads import Head, linear_head
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.evaluation.codes import Codes
from rdcmh_jax.evaluation.health import collapse_signs
from rdcmh_jax.evaluation.scoring import PROTOCOLS, score
from rdcmh_jax.methods.method import Method
from rdcmh_jax.methods.registry import READ_NO_LABELS
from rdcmh_jax.model.extractor import Extractor
from rdcmh_jax.model.model import Model
from rdcmh_jax.model.scaler import Scaler
from rdcmh_jax.model.tower import Tower
from rdcmh_jax.runs.defaults import resolve
from rdcmh_jax.runs.encoder_defaults import resolve_encoder
from rdcmh_jax.runs.encoding import encode_dataset
from rdcmh_jax.runs.preparing import prepare
from rdcmh_jax.runs.run import timed_fit
from rdcmh_jax.training.problem import Arrays, Problem
from rdcmh_jax.training.recorder import Recorder

# All that a modality's frozen features depend on, besides the training rows.
OF_THE_FEATURES = ("backbone", "weights", "size", "resize", "max_tokens", "vocabulary_size")
KEPT = 12  # prepared problems, fitted layers and feature matrices
RUNS_BETWEEN_CLEANING = 8  # each compiled program holds memory maps, of which a process may have only so many


class Attempt(NamedTuple):
    """A run's `metrics` and `codes`, or its `error`."""

    metrics: dict[str, Any]
    training_seconds: float = 0.0
    error: str = ""
    codes: Codes | None = None


@dataclasses.dataclass(frozen=True)
class SomeRows:
    """A matrix of which only the sorted `rows` are held, and only those may be read."""

    matrix: Matrix
    rows: np.ndarray
    shape: tuple[int, int]

    def __getitem__(self, rows: np.ndarray) -> Matrix:
        return self.matrix[np.searchsorted(self.rows, rows)]


class SharingRecorder(Recorder):
    """Takes what is fitted before training from an earlier run, with the seconds that it cost there."""

    def __init__(self, keep: Callable[..., Any], key: Hashable) -> None:
        super().__init__()
        self._keep, self._key, self.seconds_spared = keep, key, 0.0

    def once(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        start = time.perf_counter()
        arrays, seconds = self._keep((self._key, name), lambda: (compute(), time.perf_counter() - start))
        self.seconds_spared += seconds - (time.perf_counter() - start)
        return arrays


class Runner:
    """Gives the scores that `fit` would."""

    def __init__(self) -> None:
        self._source = cache(read_source)
        self.dataset = cache(self._dataset)
        self._kept: dict[Hashable, Any] = {}
        self._runs = 0

    def attempt(self, config: Config, method: Method, protocols: Sequence[str] = PROTOCOLS) -> Attempt:
        try:
            return self.run(config, method, protocols)
        except Exception as error:  # whatever one run meets, the others go on
            named = "" if isinstance(error, RdcmhError) else f"{type(error).__name__}: "
            return Attempt({}, error=f"{named}{error}")
        finally:
            self._runs += 1
            if not self._runs % RUNS_BETWEEN_CLEANING:
                jax.clear_caches()
                gc.collect()

    def run(self, config: Config, method: Method, protocols: Sequence[str]) -> Attempt:
        dataset = self.dataset(config.data)
        problem = self._problem(resolve(config, dataset, method), dataset)
        layers = _layers_key(problem, dataset)
        recorder = SharingRecorder(self._once, layers)
        with _quiet():
            fit, seconds = timed_fit(method, problem, recorder)
        seconds += recorder.seconds_spared
        model, dataset = self._on_kernel_scores(*self._on_features(fit.model, dataset, problem), layers)
        with _quiet():
            codes = encode_dataset(model, dataset)
            metrics = score(codes, protocols=protocols, curves=False)
        metrics |= {"method": method.name, "warnings": collapse_signs(codes, metrics)}
        return Attempt(metrics, seconds, codes=codes)

    def _dataset(self, data: DataConfig) -> Dataset:
        whole = dataclasses.replace(
            data, unlabeled_fraction=0, missing_label_fraction=0, drop_unlabeled=False
        )
        return as_dataset(self._source(whole), data)

    def _problem(self, config: Config, dataset: Dataset) -> Problem:
        encoders = {name: resolve_encoder(config.encoder(name), dataset, name) for name in dataset.modalities}
        key = tuple((_features_key(name, own, dataset), own.scaling) for name, own in encoders.items())
        problem = self._once(key, lambda: prepare(config, dataset))
        views = {
            name: dataclasses.replace(view, config=encoders[name]) for name, view in problem.views.items()
        }
        return dataclasses.replace(problem, config=config, views=views, labels=dataset.train_labels)

    def _on_features(self, model: Model, dataset: Dataset, problem: Problem) -> tuple[Model, Dataset]:
        """The model without its frozen backbones, and the data as they put it out."""
        towers, modalities = dict(model.towers), dict(dataset.modalities)
        rows = np.union1d(dataset.query, dataset.database)
        for name, view in problem.views.items():
            if view.config.finetune or isinstance(modalities[name], Features):
                continue
            matrix = self._once(
                _features_key(name, view.config, dataset),
                lambda name=name, view=view: view.extractor.features(dataset.modalities[name].take(rows)),
            )
            modalities[name] = Features(SomeRows(matrix, rows, (len(dataset), matrix.shape[1])))
            towers[name] = dataclasses.replace(towers[name], extractor=Extractor("features"))
        return dataclasses.replace(model, towers=towers), dataclasses.replace(dataset, modalities=modalities)

    def _on_kernel_scores(self, model: Model, dataset: Dataset, layers: Hashable) -> tuple[Model, Dataset]:
        """The model without its kernel layers, and the data as they put it out."""
        towers, modalities = dict(model.towers), dict(dataset.modalities)
        rows = np.union1d(dataset.query, dataset.database)
        for name, tower in model.towers.items():
            head = tower.head
            if not isinstance(head, Head) or head.kernel != "laplacian" or head.skip:
                continue
            layer = head.weights["kernel"]
            width = layer["projection"].shape[1]
            bare = Head(linear_head(np.eye(width)).weights | {"kernel": layer}, width, kernel=head.kernel)
            chunks = dataclasses.replace(tower, head=bare).output_chunks(modalities[name], rows)
            scores = self._once((layers, name, "scores"), lambda chunks=chunks: np.concatenate(list(chunks)))
            modalities[name] = Features(SomeRows(scores, rows, (len(dataset), width)))
            dense = dataclasses.replace(head, weights={"dense": head.weights["dense"]}, kernel="")
            towers[name] = Tower(Extractor("features"), Scaler.identity(width), dense)
        return dataclasses.replace(model, towers=towers), dataclasses.replace(dataset, modalities=modalities)

    def _once(self, key: Hashable, compute: Callable[..., Any]) -> Any:
        self._kept[key] = self._kept.pop(key) if key in self._kept else compute()
        if len(self._kept) > KEPT:
            del self._kept[next(iter(self._kept))]
        return self._kept[key]


def _features_key(name: str, encoder: EncoderConfig, dataset: Dataset) -> Hashable:
    return name, dataset.train.tobytes(), *(getattr(encoder, key) for key in OF_THE_FEATURES)


def _layers_key(problem: Problem, dataset: Dataset) -> Hashable:
    """All that the pseudo-labels and the kernel and classifier layers depend on."""
    config, encoders = problem.config, []
    for name, view in problem.views.items():
        own = view.config
        noise = (own.input_dropout, config.seed) if own.head == "classifier" else None
        encoders.append((_features_key(name, own, dataset), own.scaling, own.head, own.anchors, noise))
    guesses = config.loss.guess_labels and not problem.labels.any(axis=1).all()
    labels = hashlib.sha256(np.ascontiguousarray(problem.labels).tobytes()).digest()
    return *encoders, labels, bool(guesses), config.method in READ_NO_LABELS


@contextmanager
def _quiet() -> Iterator[None]:
    """Hides a run's own progress bars."""
    package = logging.getLogger("rdcmh_jax")
    level = package.level
    package.setLevel(max(package.getEffectiveLevel(), logging.WARNING))
    try:
        yield
    finally:
        package.setLevel(level)
