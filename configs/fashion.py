"""Product photos and titles, with type, colour and gender as labels."""

from rdcmh_jax import Config, DataConfig
from rdcmh_jax.config.schema import Settings

# Every network that reads labels gets a kernel layer on all the training photos.
NETWORKS: Settings = {
    **{"image.head": "kernel", "image.anchors": 10000, "text.head": "mlp", "text.hidden": (256,)},
    **{"train.steps": 800, "train.learning_rate": 0.003},
}
MLPS: Settings = {"image.hidden": (256,), "text.hidden": (256,), "train.steps": 800, "train.batch_size": 128}

START: dict[str, Settings] = {
    "*": {"image.backbone": "resnet18", "text.backbone": "words"},
    "rdcmh": NETWORKS | {"loss.pair_weight": 1.25, "image.input_dropout": 0.2},
    **dict.fromkeys(("dcmh", "chn", "cdq", "dchmt", "dsph", "mith", "dnph", "rshnl"), NETWORKS),
    **dict.fromkeys(("djsrh", "ucch"), MLPS),
}

# What `rdcmh tune` then changed. docs/ablations.md has the commands.
TUNED: dict[str, Settings] = {
    "cdq": {
        "text.dropout": 0.095,
        "image.input_dropout": 0.044,
        "text.input_dropout": 0.044,
        "train.learning_rate": 0.0029,
        "options.product_scale": 0.12,
        "options.quantization_weight": 0.042,
    },
    "chn": {
        "text.dropout": 0.046,
        "image.input_dropout": 0.12,
        "text.input_dropout": 0.12,
        "train.learning_rate": 0.018,
        "options.margin": 0.31,
        "options.quantization_weight": 0.032,
        "options.balance_pairs": False,
    },
    "dchmt": {
        "text.dropout": 0.27,
        "image.input_dropout": 0.081,
        "text.input_dropout": 0.081,
        "train.learning_rate": 0.002,
        "options.margin": 0.83,
    },
    "dcmh": {
        "text.dropout": 0.095,
        "image.input_dropout": 0.044,
        "text.input_dropout": 0.044,
        "train.learning_rate": 0.0029,
        "options.scale": 6.2,
        "options.balance_weight": 0.11,
    },
    "dsph": {
        "text.dropout": 0.34,
        "image.input_dropout": 0.31,
        "text.input_dropout": 0.31,
        "train.learning_rate": 0.0016,
        "options.threshold": 0.057,
        "options.pair_weight": 2.3,
    },
    "mith": {
        "image.dropout": 0.062,
        "text.dropout": 0.062,
        "image.input_dropout": 0.35,
        "text.input_dropout": 0.35,
        "train.learning_rate": 0.0027,
        "options.scale": 6.8,
        "options.contrast_weight": 0.04,
        "options.quantization_weight": 0.015,
    },
    "djsrh": {
        "image.dropout": 0.095,
        "text.dropout": 0.095,
        "image.input_dropout": 0.05,
        "text.input_dropout": 0.05,
        "train.learning_rate": 0.0017,
        "options.image_share": 0.61,
        "options.neighbour_share": 0.53,
        "options.scale": 1.6,
    },
    "ucch": {  # chosen with `options.bank=0`
        "image.dropout": 0.33,
        "text.dropout": 0.33,
        "image.input_dropout": 0.31,
        "text.input_dropout": 0.31,
        "train.learning_rate": 0.014,
        "options.temperature": 0.16,
        "options.contrast_share": 0.37,
        "options.shift": 0.22,
    },
    "cca-itq": {"options.ridge": 0.03, "options.power": 3.1, "options.components": 32},
    "cmssh": {"options.ridge": 7.4},
    "kernel-ridge": {"options.sharpness": 0.57, "options.ridge": 0.063},
    "scm-orth": {"image.scaling": "sqrt", "options.ridge": 0.074},
    "scm-seq": {"image.scaling": "sqrt", "text.scaling": "sqrt", "options.ridge": 0.021},
    "seph": {"options.sharpness": 2.4, "options.ridge": 0.0033},
}


def get_config() -> Config:
    return Config(
        data=DataConfig(name="fashion"),
        examples=("red handbag", "men black sports shoes"),
        defaults={name: START.get(name, {}) | TUNED.get(name, {}) for name in START | TUNED},
    )
