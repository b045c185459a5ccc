"""The pmapped train step, and the pmapped encoding that feeds the sign step."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from rdcmh_jax.config.schema import TrainConfig
from rdcmh_jax.core.devices import AXIS, over_all_devices
from rdcmh_jax.training.branches.base import Branch, Noise, Tree, Weights
from rdcmh_jax.training.objective import OBJECTIVE, Batch, Objective


class State(NamedTuple):
    """All that a step changes. A step's randomness comes from `key` and `step` alone."""

    step: Any
    key: Any
    params: Tree
    statistics: Tree
    optimizer: Any

    def weights(self, fixed: Tree, name: str) -> Weights:
        return Weights(self.params[name], self.statistics[name], fixed[name])


class Shard(NamedTuple):
    """One device's rows of a batch. `inputs` is None for a network that reads the features."""

    inputs: Mapping[str, Any]
    features: Mapping[str, Any]
    labels: Any
    targets: Any
    groups: Any
    rows: Any


def build_gradients(branches: Mapping[str, Branch], objective: Objective, batch_size: int) -> Callable:
    """Builds `gradients(state, fixed, shard) -> (gradients, terms, statistics)`, to run on each device."""

    def gather(x: Array) -> Array:
        return jax.lax.all_gather(x, AXIS, tiled=True)[:batch_size]  # less the padding

    def loss(params: Tree, state: State, fixed: Tree, shard: Shard) -> tuple[Array, tuple]:
        device, rows = jax.lax.axis_index(AXIS), len(shard.labels)
        positions = device * rows + jnp.arange(rows)
        queries = positions % batch_size
        keys = jax.random.split(jax.random.fold_in(state.key, state.step), (len(branches) + 1, 2))

        outputs, hidden, features, statistics = {}, {}, {}, {}
        for (name, branch), (dropout_key, shared_key) in zip(branches.items(), keys[1:], strict=True):
            noise = Noise(
                jax.random.fold_in(dropout_key, device),
                jax.random.uniform(shared_key, (batch_size,))[queries],
            )
            inputs = shard.features[name] if shard.inputs[name] is None else shard.inputs[name]
            own = branch.apply(state._replace(params=params).weights(fixed, name), inputs, noise)
            outputs[name], hidden[name] = gather(own.values), gather(own.hidden)
            statistics[name] = own.statistics
            features[name] = gather(fixed[name]["scaler"].uncentred(shard.features[name]))

        labels, targets, groups = map(gather, (shard.labels, shard.targets, shard.groups))
        batch = Batch(
            *(outputs, features, labels, targets, queries, groups),
            parameters=params.get(OBJECTIVE),
            state=state.statistics.get(OBJECTIVE),
            step=state.step,
            rows=gather(shard.rows),
            hidden=hidden,
        )
        result = objective.terms(batch, keys[0, 0])
        by_query, carried = (result[0], {OBJECTIVE: result[1]}) if isinstance(result, tuple) else (result, {})
        weight = (positions < batch_size) * jax.lax.axis_size(AXIS) / batch_size
        terms = {name: jnp.sum(weight * term) for name, term in by_query.items()}
        return jnp.asarray(sum(terms.values())), (terms, statistics, carried)

    def gradients(state: State, fixed: Tree, shard: Shard) -> tuple[Tree, Tree, Tree]:
        own, (terms, statistics, carried) = jax.grad(loss, has_aux=True)(state.params, state, fixed, shard)
        own, terms, statistics = jax.lax.pmean((own, terms, statistics), AXIS)
        # Every device makes the objective's state from the whole batch, so it needs no averaging.
        return own, terms, statistics | carried

    return gradients


def build_train_steps(
    branches: Mapping[str, Branch],
    objective: Objective,
    optimizer: optax.GradientTransformation,
    config: TrainConfig,
) -> Callable:
    """Builds `train_steps((state, fixed), shards) -> (state, terms)`. Shards are (devices, steps, ...)."""
    gradients_of = build_gradients(branches, objective, config.batch_size)

    def train_step(state: State, fixed: Tree, shard: Shard) -> tuple[State, Tree]:
        gradients, terms, statistics = gradients_of(state, fixed, shard)
        updates, optimizer_state = optimizer.update(gradients, state.optimizer, state.params)
        params: Any = optax.apply_updates(state.params, updates)
        if config.alternate:
            # A phase too short to give every network a turn passes the turn on to the next.
            cycle = max(config.phase_steps, len(branches))
            turn = state.step % cycle * len(branches) // cycle
            for index, name in enumerate(branches):
                params[name] = jax.tree.map(
                    partial(jnp.where, turn == index), params[name], state.params[name]
                )
        return State(state.step + 1, state.key, params, statistics, optimizer_state), terms

    def train_steps(shared: tuple[State, Tree], shards: Shard) -> tuple[State, Tree]:
        state, fixed = shared
        if len(shards.labels) == 1:  # convolutions are slow inside a loop on a CPU, even a loop of one
            return train_step(state, fixed, jax.tree.map(lambda x: x[0], shards))
        return jax.lax.scan(lambda state, shard: train_step(state, fixed, shard), state, shards)

    return over_all_devices(train_steps)


def build_encode(branches: Mapping[str, Branch]) -> Callable:
    """Builds `encode((state, fixed), inputs) -> outputs` by modality, gathered from every device."""

    def encode(shared: tuple[State, Tree], inputs: Mapping[str, Array]) -> dict[str, Array]:
        state, fixed = shared
        outputs = {
            name: branch.apply(state.weights(fixed, name), inputs[name]).values
            for name, branch in branches.items()
        }
        return jax.lax.all_gather(outputs, AXIS, tiled=True)

    return over_all_devices(encode)
