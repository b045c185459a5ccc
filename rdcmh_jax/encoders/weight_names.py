"""What timm and transformers call each of our arrays, as rules that rewrite its path in turn."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class WeightNames:
    rules: tuple[tuple[str, str], ...]
    unused: str  # a pattern for the arrays of the file that the network does without
    config: dict[str, object]  # what config.json must agree with, as the arrays' shapes do not show it

    def stored_name(self, path: str) -> str:
        for pattern, replacement in self.rules:
            path = re.sub(pattern, replacement, path)
        return path


_KERNELS_AND_SCALES = (r"\.(kernel|scale)$", ".weight")


def resnet_names(architecture: str, stage_sizes: tuple[int, ...]) -> WeightNames:
    places = [f"layer{stage + 1}.{index}." for stage, size in enumerate(stage_sizes) for index in range(size)]
    return WeightNames(
        rules=(
            *((rf"^block_{block}\.", place) for block, place in enumerate(places)),
            (r"^stem", "conv1"),
            (r"conv(\d)\.(?!kernel)", r"bn\1."),
            (r"shortcut\.kernel", "downsample.0.kernel"),
            (r"shortcut", "downsample.1"),
            (r"\.(mean|var)$", r".running_\1"),
            _KERNELS_AND_SCALES,
        ),
        unused=r"fc\..*|.*\.num_batches_tracked",
        config={"architecture": architecture},
    )


DINOV2_NAMES = WeightNames(
    rules=(
        (r"^block_", "encoder.layer."),
        (r"^stem\.patches", "embeddings.patch_embeddings.projection"),
        (r"^stem\.class_token", "embeddings.cls_token"),
        (r"^stem\.positions", "embeddings.position_embeddings"),
        (r"^final_norm", "layernorm"),
        (r"attention\.(query|key|value)", r"attention.attention.\1"),
        (r"attention\.output", "attention.output.dense"),
        (r"mlp\.expand", "mlp.fc1"),
        (r"mlp\.contract", "mlp.fc2"),
        (r"scale(\d)$", r"layer_scale\1.lambda1"),
        _KERNELS_AND_SCALES,
    ),
    unused=r"embeddings\.mask_token",
    config={"model_type": "dinov2", "num_attention_heads": 6, "hidden_act": "gelu"},
)

MINILM_NAMES = WeightNames(
    rules=(
        (r"^block_", "encoder.layer."),
        (r"^stem\.(word|position)s", r"embeddings.\1_embeddings.weight"),
        (r"^stem\.segments", "embeddings.token_type_embeddings.weight"),
        (r"^stem\.norm", "embeddings.LayerNorm"),
        (r"attention\.(query|key|value)", r"attention.self.\1"),
        (r"attention\.output", "attention.output.dense"),
        (r"norm1", "attention.output.LayerNorm"),
        (r"mlp\.expand", "intermediate.dense"),
        (r"mlp\.contract", "output.dense"),
        (r"norm2", "output.LayerNorm"),
        _KERNELS_AND_SCALES,
    ),
    unused=r"pooler\..*|embeddings\.position_ids",
    config={"model_type": "bert", "num_attention_heads": 12, "hidden_act": "gelu"},
)
