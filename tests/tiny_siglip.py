"""Writes a tiny SigLIP with seeded random weights, in the files and layout of transformers."""

import json
import string

import numpy as np
from safetensors.numpy import save_file

WIDTH, HIDDEN, DEPTH, HEADS, SIDE, PATCH, TOKENS = 32, 48, 2, 2, 32, 8, 16
COLOURS = ["red", "green", "blue", "yellow", "black", "white"]
WORDS = [*COLOURS, "a", "the", "of", "on", "photo", "dog", "cat", "beach", "bag", "square", "circle"]


def write_tiny_siglip(folder, *, family="siglip2", seed=0):
    """Returns `folder`. Like pictures get like embeddings, but a text says nothing of a picture."""
    folder.mkdir(parents=True, exist_ok=True)
    tokenizer = _tokenizer(["<pad>", "<eos>" if family == "siglip2" else "</s>", "<unk>"])
    vocabulary = len(tokenizer["model"]["vocab"])
    sizes = {
        "hidden_size": WIDTH,
        "intermediate_size": HIDDEN,
        "num_hidden_layers": DEPTH,
        "num_attention_heads": HEADS,
    }
    config = {
        "model_type": "siglip",
        "vision_config": sizes | {"image_size": SIDE, "patch_size": PATCH},
        "text_config": sizes | {"vocab_size": vocabulary, "max_position_embeddings": TOKENS},
    }
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))
    rng = np.random.default_rng(seed)
    arrays = {name: _draw(rng, name, shape) for name, shape in _shapes(vocabulary).items()}
    save_file(arrays, folder / "model.safetensors", {"format": "pt"})
    return folder


def _tokenizer(marks):
    pieces = [*marks, "▁", *string.ascii_lowercase, *string.digits, "!", *(f"▁{word}" for word in WORDS)]
    return {
        "version": "1.0",
        "added_tokens": [],
        "pre_tokenizer": {"type": "Metaspace", "replacement": "▁", "prepend_scheme": "always", "split": True},
        "model": {"type": "Unigram", "unk_id": 2, "vocab": [[piece, -1.0] for piece in pieces]},
    }


def _shapes(vocabulary):
    mlp = {"mlp.fc1": (HIDDEN, WIDTH), "mlp.fc2": (WIDTH, HIDDEN)}
    block = mlp | {f"self_attn.{name}_proj": (WIDTH, WIDTH) for name in ("q", "k", "v", "out")}
    block |= {"layer_norm1": (WIDTH,), "layer_norm2": (WIDTH,)}
    layers = {
        f"{tower}_model.encoder.layers.{index}.{name}": shape
        for tower in ("vision", "text")
        for index in range(DEPTH)
        for name, shape in block.items()
    }
    head = mlp | {"attention.out_proj": (WIDTH, WIDTH), "layernorm": (WIDTH,)}
    layers |= {f"vision_model.head.{name}": shape for name, shape in head.items()}
    layers |= {
        "vision_model.embeddings.patch_embedding": (WIDTH, 3, PATCH, PATCH),
        "vision_model.post_layernorm": (WIDTH,),
        "text_model.final_layer_norm": (WIDTH,),
        "text_model.head": (WIDTH, WIDTH),
    }
    return {
        **{f"{name}.weight": shape for name, shape in layers.items()},
        **{f"{name}.bias": shape[:1] for name, shape in layers.items()},
        "vision_model.embeddings.position_embedding.weight": ((SIDE // PATCH) ** 2, WIDTH),
        "vision_model.head.probe": (1, 1, WIDTH),
        "vision_model.head.attention.in_proj_weight": (3 * WIDTH, WIDTH),
        "vision_model.head.attention.in_proj_bias": (3 * WIDTH,),
        "text_model.embeddings.position_embedding.weight": (TOKENS, WIDTH),
        "text_model.embeddings.token_embedding.weight": (vocabulary, WIDTH),
        "logit_scale": (1,),
        "logit_bias": (1,),
    }


def _draw(rng, name, shape):
    values = rng.normal(size=shape).astype(np.float32)
    if len(shape) == 1:
        return 0.05 * values + np.float32(name.endswith("weight"))  # A norm's scales lie around 1.
    return values / np.float32(np.prod(shape[1:]) ** 0.5)
