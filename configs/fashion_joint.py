"""Fashion, with a ResNet-18's last four blocks trained on flipped and cropped photos, at a size for a CPU.

These are the best joint settings of docs/ablations.md, which also shows how little they add.
"""

from rdcmh_jax import Config, DataConfig, EncoderConfig, TrainConfig


def get_config() -> Config:
    return Config(
        data=DataConfig(name="fashion", train_size=4000),
        image=EncoderConfig(
            backbone="resnet18", size=(64, 48), finetune=4, augment=True, backbone_learning_rate=1e-3
        ),
        text=EncoderConfig(backbone="words"),
        train=TrainConfig(steps=200, phase_steps=100, batch_size=64, learning_rate=3e-3),
    )
