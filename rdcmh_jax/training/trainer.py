"""Runs one phase: the step between phases, then gradient steps, with batches read as they are needed."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from rdcmh_jax.core.devices import own_shard, replicate, to_numpy
from rdcmh_jax.model.tower import Tower
from rdcmh_jax.training import hosts
from rdcmh_jax.training.batches import BatchOrder
from rdcmh_jax.training.branches.base import draw_key
from rdcmh_jax.training.branches.choice import make_branch
from rdcmh_jax.training.objective import OBJECTIVE, Buffers, Objective
from rdcmh_jax.training.optimizer import build_optimizer
from rdcmh_jax.training.problem import Once, Problem, compute_now
from rdcmh_jax.training.step import Shard, State, build_encode, build_train_steps

BYTES_PER_CALL = 24 * 2**20
ENCODE_ROWS = 1024


class Progress(NamedTuple):
    """All that a checkpoint holds. The position in the data follows from the step."""

    state: State
    targets: np.ndarray  # B, for the rows of the latest phase
    memory: Buffers  # under the name that checkpoints have for it


class Trainer:
    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        parameters: Any = None,
        state: Any = None,
        once: Once = compute_now,
    ) -> None:
        """`parameters` and `state` are the objective's own first ones, if it has any."""
        self.config, self.labels, self.objective = problem.config.train, problem.labels, objective
        self.groups, train, seed = problem.groups, problem.config.train, problem.config.seed
        self.branches = {
            name: make_branch(view, problem, objective.width, partial(once, f"layer-{index}"))
            for index, (name, view) in enumerate(problem.views.items())
        }
        self.order = BatchOrder(problem.labels, seed, train.batch_size, train.group_size)
        rates = {name: view.config.backbone_learning_rate for name, view in problem.views.items()}
        optimizer = build_optimizer(train, rates)
        self.train_steps = build_train_steps(self.branches, objective, optimizer, train)
        self.encode = build_encode(self.branches)

        # Spawned, so that this stream is none of those that shuffle the rows.
        rng = np.random.default_rng(seed).spawn(1)[0]
        weights = {name: branch.init(rng) for name, branch in self.branches.items()}
        params, statistics, fixed = ({name: own[part] for name, own in weights.items()} for part in range(3))
        if parameters is not None:
            params[OBJECTIVE] = parameters
        if state is not None:
            statistics[OBJECTIVE] = state
        first = State(np.int32(0), draw_key(rng), params, statistics, jax.jit(optimizer.init)(params))
        hosts.wait_for_all()  # some may have taken far longer over their features
        self.fixed = replicate(to_numpy(fixed))

        items = len(self.labels)
        self.phase_items = min(items, train.phase_steps * train.batch_size)
        targets = np.zeros((self.phase_items, objective.width), np.float32)
        self.initial = Progress(to_numpy(first), targets, objective.initial_buffers())

        self.end_to_end = any(branch.is_heavy for branch in self.branches.values())
        row_bytes = 4 * sum(view.matrix.shape[1] for view in problem.views.values())
        most = 1 if self.end_to_end else max(1, BYTES_PER_CALL // (row_bytes * train.batch_size))
        self.steps_per_call = max(steps for steps in range(1, most + 1) if train.phase_steps % steps == 0)

    def run_phase(self, progress: Progress, phase: int) -> tuple[Progress, dict[str, float]]:
        """Returns the progress after the phase, and each term's mean over it."""
        train, items = self.config, len(self.labels)
        rows = self.order.rows(phase * train.phase_steps, train.phase_steps)
        # Only the rows of this phase need their targets, so a phase costs the same at any data size.
        needed = np.arange(items) if self.phase_items == items else np.sort(rows.ravel())
        targets, buffers = self.targets(progress, needed)
        state, logs = self.descend(progress.state, rows, targets, needed)
        logs = to_numpy(logs)
        means = {name: float(np.mean([log[name] for log in logs])) for name in logs[0]}
        return Progress(state, targets.astype(np.float32), buffers), means

    def descend(
        self, state: State, rows: np.ndarray, targets: np.ndarray, target_rows: np.ndarray
    ) -> tuple[State, list]:
        """Queues the gradient steps, and never waits for the device."""
        logs = []
        for start in range(0, len(rows), self.steps_per_call):
            shard = self.shard(rows[start : start + self.steps_per_call], targets, target_rows)
            state, terms = self.train_steps((state, self.fixed), shard)
            logs.append(terms)
        return state, logs

    def shard(self, rows: np.ndarray, targets: np.ndarray, target_rows: np.ndarray) -> Shard:
        """Reads this host's part of some batches."""
        own = own_shard(rows)
        return Shard(
            inputs={name: branch.inputs(own) for name, branch in self.branches.items()},
            features={name: branch.features(own) for name, branch in self.branches.items()},
            labels=self.labels[own].astype(np.float32),
            targets=targets[np.searchsorted(target_rows, own)].astype(np.float32),
            groups=self.groups[own].astype(np.int32),
            rows=own.astype(np.int32),
        )

    def targets(self, progress: Progress, rows: np.ndarray) -> tuple[np.ndarray, Buffers]:
        return self.objective.targets(self.outputs(progress.state, rows), self.labels[rows], progress.memory)

    def outputs(self, state: State, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Encodes some training rows in every modality, with no dropout."""
        size = self.config.batch_size if self.end_to_end else min(ENCODE_ROWS, self.phase_items)
        outputs = {name: np.empty((len(rows), self.objective.width), np.float32) for name in self.branches}
        for start in range(0, len(rows), size):
            chunk = rows[start : start + size]
            encoded = self.encode((state, self.fixed), self.encode_inputs(np.resize(chunk, size)))
            for name, values in to_numpy(encoded).items():
                outputs[name][start : start + size] = values[: len(chunk)]
        return outputs

    def encode_inputs(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        own = own_shard(rows)
        inputs = {name: branch.inputs(own) for name, branch in self.branches.items()}
        return {name: self.branches[name].features(own) if x is None else x for name, x in inputs.items()}

    def towers(self, state: State) -> dict[str, Tower]:
        return {
            name: branch.tower(to_numpy(state.weights(self.fixed, name)))
            for name, branch in self.branches.items()
        }
