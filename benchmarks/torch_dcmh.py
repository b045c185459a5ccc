"""A plain PyTorch DCMH (Jiang and Li, 2017, Algorithm 1): the baseline of `benchmarks.time_to_score`.

As in the paper, each epoch trains the image network and then the text network, in batches of 128 against
the stored outputs of all rows, and then sets B. It is given RDCMH's scaled features, 512-wide networks and
Adam, with which it trains faster and better than with the paper's wider networks and SGD.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

BATCH = 128
Encode = Callable[[str, np.ndarray], np.ndarray]


class Setting(NamedTuple):
    """The paper's gamma and eta are 1. Its balance term sums outputs up to an epoch old, so under Adam
    such an eta makes every bit swing back and forth, and little is learnt."""

    learning_rate: float
    gamma: float  # the weight of quantization
    eta: float  # the weight of bit balance


def train_dcmh(
    features: dict[str, np.ndarray], labels: np.ndarray, setting: Setting, *, bits: int, epochs: int
) -> Iterator[tuple[int, float, Encode]]:
    """After each epoch, yields its number, the seconds spent training so far, and the encoders."""
    torch.manual_seed(0)
    start, items = time.perf_counter(), len(labels)
    inputs = {name: torch.from_numpy(x) for name, x in features.items()}
    label_rows = torch.from_numpy(labels.astype(np.float32))
    networks = {
        name: nn.Sequential(nn.Linear(x.shape[1], 512), nn.ReLU(), nn.Linear(512, bits))
        for name, x in inputs.items()
    }
    optimizers = {
        name: torch.optim.Adam(network.parameters(), setting.learning_rate, fused=True)
        for name, network in networks.items()
    }
    stored = {name: torch.randn(items, bits) for name in inputs}

    def encode(name: str, rows: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return np.packbits(networks[name](torch.from_numpy(rows)).numpy() > 0, axis=1)

    seconds = 0.0
    for epoch in range(1, epochs + 1):
        codes = torch.sign(stored["image"] + stored["text"])
        for name, other in (("image", "text"), ("text", "image")):
            for rows in torch.randperm(items).split(BATCH):
                outputs = networks[name](inputs[name][rows])
                stored[name][rows] = outputs.detach()
                similar = (label_rows[rows] @ label_rows.T > 0).float()
                theta = outputs @ stored[other].T / 2
                likelihood = nn.functional.binary_cross_entropy_with_logits(theta, similar, reduction="sum")
                quantization = (codes[rows] - outputs).square().sum()
                balance = (stored[name].sum(0) + (outputs - outputs.detach()).sum(0)).square().sum()
                loss = likelihood + setting.gamma * quantization + setting.eta * balance
                optimizers[name].zero_grad()
                (loss / (items * BATCH)).backward()
                optimizers[name].step()
        seconds += time.perf_counter() - start
        yield epoch, seconds, encode
        start = time.perf_counter()
