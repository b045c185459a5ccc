"""The saved form of a model: model.json, and the safetensors file that it names by content."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from rdcmh_jax.encoders.heads import Head
from rdcmh_jax.errors import RdcmhError, not_found
from rdcmh_jax.files import atomic_write, check_format_version, read_json, write_json
from rdcmh_jax.model.extractor import Extractor
from rdcmh_jax.model.model import Model
from rdcmh_jax.model.scaler import Scaler
from rdcmh_jax.model.tower import Tower

FORMAT_VERSION = 1
OPTIONAL_ARRAYS = ("training_codes", "codebooks", "fusion_offset")


def save_model(model: Model, folder: Path, *, overwrite: bool = False) -> None:
    """Replacing model.json is the last step, so an interrupted save leaves the old model whole."""
    if (folder / "model.json").exists() and not overwrite:
        raise RdcmhError(f"{folder} already holds a model. Choose another folder, or pass overwrite=True.")
    description, weights = _serialize(model)
    weights_file = _weights_file(folder, description)
    with atomic_write(weights_file) as file:
        file.write(weights)
    write_json(folder / "model.json", description)
    for old in folder.glob(f"weights-{'[0-9a-f]' * 16}.safetensors"):
        if old != weights_file:
            old.unlink()


def load_model(path: str | os.PathLike) -> Model:
    """Opens a saved model, given its folder or the workdir of the run that made it."""
    folder = Path(path) / "model" if (Path(path) / "model" / "model.json").exists() else Path(path)
    if not (folder / "model.json").exists():
        if not folder.exists():
            raise RdcmhError(f"There is no saved model: there is {not_found('folder', folder)}")
        if (folder / "checkpoints").is_dir():
            raise RdcmhError(f"There is no saved model in {path} yet. Repeat its `rdcmh train` to resume it.")
        raise RdcmhError(f"There is no saved model in {path}. Train one with `rdcmh train`.")
    description = read_json(folder / "model.json")
    try:
        check_format_version(description.get("format_version"), FORMAT_VERSION, folder)
        weights = _weights_file(folder, description).read_bytes()
        if hashlib.sha256(weights).hexdigest() != description["weights_sha256"]:
            raise ValueError("its weights do not match their checksum")
        arrays = unflatten_dict(safetensors.numpy.load(weights), sep="/")
        towers = {
            tower["name"]: _tower(tower, arrays["towers"][str(index)])
            for index, tower in enumerate(description["towers"])
        }
        optional = {name: arrays.get(name) for name in OPTIONAL_ARRAYS}
        return Model(description["method"], description["bits"], towers, **optional)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise RdcmhError(
            f"The model in {folder} is damaged: {error}. Copy it again, or train it again."
        ) from error


def model_fingerprint(model: Model) -> str:
    """The same for two models just when they hold the same settings and weights, in every release."""
    settings, arrays = _parts(model)
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(name.encode() + array.tobytes())
    return digest.hexdigest()


def _weights_file(folder: Path, description: dict[str, Any]) -> Path:
    return folder / f"weights-{description['weights_sha256'][:16]}.safetensors"


def _serialize(model: Model) -> tuple[dict[str, Any], bytes]:
    settings, arrays = _parts(model)
    weights = safetensors.numpy.save(arrays)
    header = {"format_version": FORMAT_VERSION, "weights_sha256": hashlib.sha256(weights).hexdigest()}
    return header | settings, weights


def _parts(model: Model) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {name: getattr(model, name) for name in OPTIONAL_ARRAYS if getattr(model, name) is not None}
    arrays["towers"], towers = {}, []
    for index, (name, tower) in enumerate(model.towers.items()):
        extractor, scaler = tower.extractor, tower.scaler
        towers.append(
            {
                "name": name,
                "backbone": extractor.backbone,
                "size": extractor.size,
                "cached": extractor.cached,
                "hellinger": scaler.hellinger,
                "kernel": tower.head.kernel,
                "vocabulary": extractor.vocabulary,
                "tokenizer": extractor.tokenizer,
            }
        )
        arrays["towers"][str(index)] = {
            "backbone": extractor.weights,
            "mean": scaler.mean,
            "scale": scaler.scale,
            "head": tower.head.weights,
        }
    flat = {name: np.asarray(array, order="C") for name, array in flatten_dict(arrays, sep="/").items()}
    return {"method": model.method, "bits": model.bits, "towers": towers}, flat


def _tower(saved: dict[str, Any], arrays: dict[str, Any]) -> Tower:
    extractor = Extractor(
        backbone=saved["backbone"],
        size=tuple(saved["size"]),
        vocabulary=tuple(saved["vocabulary"]),
        tokenizer=saved["tokenizer"],
        cached=saved["cached"],
        weights=arrays.get("backbone", {}),
    )
    scaler = Scaler(arrays["mean"], arrays["scale"], saved["hellinger"])
    return Tower(extractor, scaler, Head(arrays["head"], saved["kernel"]))
