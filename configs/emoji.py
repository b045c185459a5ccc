"""The demo: emoji pictures and their names. It needs no download."""

from rdcmh_jax import Config, DataConfig, EncoderConfig


def get_config() -> Config:
    return Config(
        data=DataConfig(name="emoji"),
        image=EncoderConfig(backbone="pixels"),
        examples=("cat", "train", "red heart", "fruit", "flag norway"),
    )
