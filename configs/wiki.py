"""Wikipedia's 2,866 image and text pairs in 10 classes, as ready features."""

from rdcmh_jax import Config, DataConfig


def get_config() -> Config:
    return Config(data=DataConfig(name="wiki"))
