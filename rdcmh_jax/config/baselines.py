"""Settings that only the baselines read."""

from dataclasses import dataclass

from rdcmh_jax.config.checks import Section


@dataclass(frozen=True)
class BaselineConfig(Section):
    """A setting left at `None` takes the method's tuned default."""
