"""For a TPU or a large GPU: larger batches, bfloat16 and a fine-tuned ResNet-50."""

from rdcmh_jax import Config, DataConfig, EncoderConfig, TrainConfig


def get_config() -> Config:
    return Config(
        data=DataConfig(name="mirflickr"),
        image=EncoderConfig(backbone="resnet50", finetune=-1),
        train=TrainConfig(
            steps=5000, phase_steps=20, batch_size=512, dtype="bfloat16", checkpoint_seconds=120
        ),
    )
