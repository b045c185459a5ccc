"""Settings that say where the data is and how it is split."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DataConfig:
    """Either `name`, a known data set, or `paths`, the user's own files."""

    name: str = ""
    paths: tuple[str, ...] = ()
    images: str = ""
    text: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    id: str = ""
    seed: int = 0
    queries: int = 0
    """How many rows become queries where the files give no split; 0 follows the data's size."""
    train_size: int = 0
    """How many database rows are trained on; 0 is all."""
    validation: bool = False
    """Drop the queries and hold out a fifth of the training rows in their place, to choose settings."""
    unlabeled_fraction: float = 0.0
    drop_unlabeled: bool = False
    missing_label_fraction: float = 0.0
