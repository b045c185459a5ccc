"""Flickr8k: 8,000 photos with five captions each, and no labels."""

from rdcmh_jax import Config, DataConfig
from rdcmh_jax.config.schema import Settings

# Chosen on the dev photos.
RDCMH: Settings = {
    **{"image.head": "mlp", "image.hidden": (1024,), "image.dropout": 0.1, "image.input_dropout": 0.3},
    **{"text.head": "linear", "text.input_dropout": 0.15},
    **{"loss.pair_temperature": 0.035, "loss.quantization_weight": 0.03},
    **{"train.steps": 1500, "train.batch_size": 384, "train.group_size": 1},
    **{"train.learning_rate": 0.003, "train.weight_decay": 0.1},
}
CCA: Settings = {"options.ridge": 0.1, "options.power": 1.0, "options.components": 48}


def get_config() -> Config:
    return Config(
        data=DataConfig(name="flickr8k"),
        examples=("a dog jumps into a lake", "children on a swing"),
        defaults={"rdcmh": RDCMH, "cca-itq": CCA},
    )
