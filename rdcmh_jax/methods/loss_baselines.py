"""A baseline that is a loss function: `Method.from_loss`, with the checks that a built-in method owes."""

import dataclasses
from collections.abc import Mapping

from rdcmh_jax.config.schema import Settings
from rdcmh_jax.methods.method import Method
from rdcmh_jax.methods.options import Range
from rdcmh_jax.methods.rows import labeled_rows
from rdcmh_jax.methods.spaces import regularisation
from rdcmh_jax.training.problem import Fit, Problem
from rdcmh_jax.training.recorder import Recorder

WITHOUT_LABELS: Settings = {
    "train.group_size": 1,
    **{f"{section}.head": "mlp" for section in ("image", "text", "other")},
}


def baseline(method: Method, ranges: Mapping[str, Range], *, supervised: bool) -> Method:
    """Unless `supervised`, the labels are hidden from the heads and the batches as well as from the loss."""

    def fit(problem: Problem, recorder: Recorder) -> Fit:
        if supervised:
            labeled_rows(problem)
        else:
            problem = dataclasses.replace(problem, labels=problem.labels[:, :0])
        return method.fit(problem, recorder)

    defaults = ({} if supervised else WITHOUT_LABELS) | method.defaults
    # With no digest of its source, a run resumes after the package is upgraded.
    return dataclasses.replace(
        method,
        fit=fit,
        defaults=defaults,
        data_defaults=regularisation,
        code=(),
        code_digest="",
        ranges=ranges,
    )
