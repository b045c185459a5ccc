"""Tells a collapsed run from a sound one."""

from typing import Any

import numpy as np

from rdcmh_jax.evaluation.codes import Codes

SAMPLE = 20_000
ADVICE = (
    "Try a lower train.learning_rate, more train.steps or a loss.margin above 0, "
    "and check with `rdcmh inspect` that the labels belong to their rows."
)


def collapse_signs(codes: Codes, metrics: dict[str, Any]) -> list[str]:
    """A sentence for each sign that training failed."""
    signs, too_common = [], max(0.9, _commonest_label_share(codes) + 0.02)
    for name, packed in codes.database.items():
        sample = packed[:: -(-len(packed) // SAMPLE)]
        commonest = np.unique(sample, axis=0, return_counts=True)[1].max() / len(sample)
        dead = _dead_bits(codes, sample)
        if commonest > too_common:
            signs.append(f"{commonest:.0%} of the database has one and the same {name} code.")
        elif dead > codes.bits / 2:
            signs.append(f"{dead} of the {codes.bits} {name} bits are the same for every item.")
    encoded = [result for result in metrics["results"] if result["protocol"] == "encoded"]
    for result in encoded or metrics["results"]:
        score, chance = result["map_tie_aware"], result["chance"]["map"]
        if score <= chance + 0.05 * min(chance, 1 - chance):
            signs.append(
                f"{result['query']}-to-{result['database']} mAP is {score:.3f}, near chance ({chance:.3f})."
            )
    return signs


def _dead_bits(codes: Codes, packed: np.ndarray) -> int:
    if codes.codebooks is not None:
        return 0
    bits = np.unpackbits(packed, axis=1, count=codes.bits)
    return int(np.sum(bits.min(axis=0) == bits.max(axis=0)))


def _commonest_label_share(codes: Codes) -> float:
    """Where nearly all items have the same labels, they rightly have the same code."""
    labels = codes.database_labels[:: -(-len(codes.database_labels) // SAMPLE)]
    labels = labels[labels.any(axis=1)]
    return (
        min(np.unique(labels, axis=0, return_counts=True)[1].max() / len(labels), 0.97)
        if len(labels)
        else 0.0
    )
