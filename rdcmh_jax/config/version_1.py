"""Reads the config.json of version 0.1, which had fewer settings and did not mark the automatic ones."""

from collections.abc import Container

from rdcmh_jax.config.automatic import plain, with_automatic
from rdcmh_jax.config.overrides import flatten, override
from rdcmh_jax.config.schema import Config, Settings

_ENCODERS = ("image", "text", "other")

# What that version did where there is now a setting.
IMPLIED: Settings = {
    "loss.pair_weight": 0.0,
    "loss.pair_temperature": 0.05,
    "loss.overlap": 0.0,
    "loss.ranking_weight": 1.0,
    "loss.within_weight": 1.0,
    **{f"{name}.skip": False for name in _ENCODERS},
    **{f"{name}.resize": "bilinear" for name in _ENCODERS},
    **{f"{name}.input_dropout": 0.0 for name in _ENCODERS},
}
IMPLIED_OPTIONS: dict[str, Settings] = {"dcmh": {"options.tanh": False, "options.scale": 0.0}}

# The values that it filled in, by the last part of the key. Any other value was chosen.
_FILLED: dict[str, Container] = {
    "backbone": ("features", "words", "resnet18"),
    "finetune": (0,),
    "backbone_learning_rate": (1e-4, 3e-3),
    "max_tokens": (32,),
    "vocabulary_size": (2000,),
    "head": ("linear", "mlp", "kernel"),
    "hidden": ([], [256], [512], [4096]),
    "dropout": (0, 0.2, 0.5),
    "focus": (4,),
    "bins": (5,),
    "weighted": (True,),
    "steps": (400, 1000, *range(3000, 5001, 100)),
    "phase_steps": (2, 10, 100),
    "batch_size": (64, 128),
    "group_size": (1, 2),
    "optimizer": ("adamw", "sgd"),
    "learning_rate": (2e-3, 3e-3, 0.03),
    "weight_decay": (0, 0.01),
    "alternate": (False, True),
    "tolerance": (0, 0.005),
}


def is_version_1(settings: Settings) -> bool:
    """Recognises a run of that version: it wrote every key and a number of steps, as no person does."""
    return (
        "baseline.ridge" in settings
        and "loss.pair_weight" not in settings
        and bool(settings.get("train.steps"))
    )


def upgrade(config: Config) -> Config:
    implied = IMPLIED | IMPLIED_OPTIONS.get(config.method, {})
    config = override(config, implied)
    values = {
        key: value
        for key, value in plain(flatten(config)).items()
        if value is not None
        and flatten(Config()).get(key) is None
        and (key in implied or _was_filled(key, value))
    }
    return with_automatic(config, values)


def _was_filled(key: str, value: object) -> bool:
    """Guesses whether that version filled a value in. Those that it lists no choices for count as filled."""
    name = key.rpartition(".")[2]
    if name == "anchors" and key.startswith(_ENCODERS):
        return value == 4096
    return name not in _FILLED or value in _FILLED[name]
