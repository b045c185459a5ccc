"""MIRFlickr-25K: photos or ready features, with tags and 24 labels."""

from rdcmh_jax import Config, DataConfig


def get_config() -> Config:
    return Config(data=DataConfig(name="mirflickr"))
