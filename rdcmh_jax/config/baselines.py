"""Settings that only the baselines read. docs/baselines.md says which method reads which."""

from dataclasses import dataclass

from rdcmh_jax.config.checks import AUTO, Section, within


@dataclass(frozen=True)
class BaselineConfig(Section):
    """A setting left at `None` takes the method's tuned default."""

    ridge: float = within(0, default=AUTO, exclusive=True)
    sharpness: float = within(0, default=AUTO, exclusive=True)
    anchors: int = within(2, 16384, default=AUTO)
    sample_size: int = within(2, 10000, default=AUTO)
    quantization_weight: float = within(0, default=AUTO)
    balance_weight: float = within(0, default=AUTO)
    balance_pairs: bool = AUTO
    margin: float = within(0, 1, default=AUTO, exclusive=True)
    product_scale: float = within(0, default=AUTO, exclusive=True)
