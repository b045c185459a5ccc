"""NUS-WIDE: photos or ready features, with tags and concepts."""

from rdcmh_jax import Config, DataConfig


def get_config() -> Config:
    return Config(data=DataConfig(name="nuswide"))
