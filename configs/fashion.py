"""Product photos and titles, with type, colour and gender as labels."""

from rdcmh_jax import Config, DataConfig


def get_config() -> Config:
    return Config(data=DataConfig(name="fashion"), examples=("red handbag", "men black sports shoes"))
