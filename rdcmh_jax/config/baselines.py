"""The keys `baseline.NAME` of earlier releases, and how they map to today's `options.NAME`.

Methods read only their options. A run's config repeats each under its old key, for programs that read that.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rdcmh_jax.config.checks import AUTO, Section, within

_READ_BY = {
    "cmssh": ("ridge", "sample_size"),
    "scm-seq": ("ridge",),
    "scm-orth": ("ridge",),
    "cca-itq": ("ridge",),
    "seph": ("quantization_weight", "sharpness", "ridge", "anchors", "sample_size"),
    "kernel-ridge": ("sharpness", "ridge", "anchors"),
    "dcmh": ("quantization_weight", "balance_weight", "balance_pairs"),
    "chn": ("margin", "quantization_weight", "balance_pairs"),
    "cdq": ("product_scale", "quantization_weight", "balance_pairs"),
}


@dataclass(frozen=True)
class BaselineConfig(Section):
    """Older names for some of the baselines' options: `baseline.ridge` is `options.ridge`."""

    ridge: float = within(0, default=AUTO, exclusive=True)
    sharpness: float = within(0, default=AUTO, exclusive=True)
    anchors: int = within(2, 16384, default=AUTO)
    sample_size: int = within(2, 10000, default=AUTO)
    quantization_weight: float = within(0, default=AUTO)
    balance_weight: float = within(0, default=AUTO)
    balance_pairs: bool = AUTO
    margin: float = within(0, 1, default=AUTO, exclusive=True)
    product_scale: float = within(0, default=AUTO, exclusive=True)


def renamed_keys(method: str) -> dict[str, str]:
    """Returns today's key for each old key that the method read."""
    return {f"baseline.{name}": f"options.{name}" for name in _READ_BY.get(method, ())}


def with_current_keys(settings: Mapping[str, Any], method: str) -> dict[str, Any]:
    """Returns the settings that have a value, under today's keys. Of two spellings, the later counts.

    >>> with_current_keys({"baseline.ridge": 2, "baseline.margin": 1, "bits": None}, "cmssh")
    {'options.ridge': 2, 'baseline.margin': 1}
    """
    renamed = renamed_keys(method)
    return {renamed.get(key, key): value for key, value in settings.items() if value is not None}


def with_released_keys(settings: Mapping[str, Any], method: str) -> dict[str, Any]:
    """Returns the settings under the old keys, by which folders of experiments and trials know a run."""
    old = {new: key for key, new in renamed_keys(method).items()}
    return {old.get(key, key): value for key, value in settings.items()}
