"""Own-pair recall of real-valued CCA, ranked by cosine: what the codes of `cca-itq` are made from."""

import argparse

import numpy as np

from rdcmh_jax import fit

CUTOFFS = (1, 5, 10)
TRIED = ((0.1, 2.0), (0.5, 1.0), (0.5, 2.0))  # the ridge, and the power of a component's correlation


def recalls(scores: np.ndarray, own: np.ndarray) -> list[float]:
    ahead = (scores > np.where(own, scores, -np.inf).max(axis=1, keepdims=True)).sum(axis=1)
    return [float(np.mean(ahead < cutoff)) for cutoff in CUTOFFS]


def both_directions(config: str, settings: dict) -> np.ndarray:
    run = fit(
        config, method="cca-itq", settings=settings | {"options.components": 0, "options.iterations": 0}
    )
    data = run.dataset
    groups = np.arange(len(data)) if data.groups is None else data.groups
    pictures, _ = data.pictures(data.query)
    image, text = (
        run.model.outputs(name, data.modalities[name].take(rows))
        for name, rows in (("image", pictures), ("text", data.query))
    )
    cosines = image @ text.T / np.outer(np.linalg.norm(image, axis=1), np.linalg.norm(text, axis=1))
    own = groups[pictures, None] == groups[data.query]
    return np.array([recalls(cosines, own), recalls(cosines.T, own.T)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default="flickr8k")
    parser.add_argument("--numbers", type=int, default=128, help="of 32 bits each")
    args = parser.parse_args()
    tried = [{"bits": args.numbers, "options.ridge": ridge, "options.power": power} for ridge, power in TRIED]
    best = max(tried, key=lambda each: both_directions(args.config, each | {"data.validation": True}).sum())
    print(f"Chosen on validation rows: {best}. Recall at {CUTOFFS}, image to text and then text to image:")
    print(both_directions(args.config, best).round(3))


if __name__ == "__main__":
    main()
