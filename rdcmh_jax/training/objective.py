"""What a method that trains networks must supply."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, Int

OBJECTIVE = "(objective)"
"""Where an objective's own parameters lie among the modalities' parameters, and its state among their
statistics."""

Buffers = dict[str, np.ndarray]
"""Arrays of fixed shape that an objective keeps from phase to phase, such as codebooks."""


class Batch(NamedTuple):
    """The whole batch, gathered from every device, and the rows that this device takes as queries."""

    outputs: Mapping[str, Float[Array, "n width"]]
    features: Mapping[str, Float[Array, "n features"]]  # frozen and uncentred, for similarity
    labels: Float[Array, "n labels"]
    targets: Float[Array, "n width"]
    queries: Int[Array, " queries"]
    groups: Any = None  # (n,): equal for the rows of one picture
    parameters: Any = None  # the objective's own, which are trained with the networks
    state: Any = None  # what the objective returned at the step before
    step: Any = None
    rows: Any = None  # (n,): each row's number among the training rows
    hidden: Any = None  # by modality, what the network's last linear layer read


Terms = dict[str, Float[Array, " queries"]]


class Objective(Protocol):
    @property
    def width(self) -> int:
        """How many outputs each network has."""

    def initial_buffers(self) -> Buffers: ...

    def terms(self, batch: Batch, key: Array) -> Terms | tuple[Terms, Any]:
        """Returns each query's loss, term by term. Their sum is minimised.

        An objective with a state returns the next one too. `key` is the same on every device, and so must
        the state be.
        """

    def targets(
        self, outputs: Mapping[str, np.ndarray], labels: np.ndarray, buffers: Buffers
    ) -> tuple[np.ndarray, Buffers]:
        """Computes what some rows' outputs are pulled towards (B, for RDCMH), between phases.

        It is called on the rows of the coming phase, always as many, and at the end on all rows.
        """
