"""RDCMH with a decoder and real-valued queries."""

import numpy as np
import pytest

from rdcmh_jax import Index
from rdcmh_jax.methods.rdcmh_decoder import fit_decoder


def test_codes_keep_inner_products_and_more_bits_keep_them_better():
    rng = np.random.default_rng(0)
    outputs = (rng.normal(size=(600, 6)) @ rng.normal(size=(6, 32)) + 1).astype(np.float32)
    fitted, new, errors = outputs[:500], outputs[500:], []
    for bits in (12, 40):
        hasher, decoded = fit_decoder(fitted, bits)
        errors.append(np.std(new @ (hasher.decode(hasher.encode(new)) - new).T) / np.std(new @ new.T))
    assert errors[1] < min(0.1, errors[0] / 4)
    assert np.std(decoded - fitted) < 0.1 * np.std(fitted)


@pytest.mark.slow
def test_an_index_ranks_as_the_scorer_does(run_of, dataset, tmp_path):
    run = run_of("rdcmh-decoder")
    assert run.metrics["ranking"] == "inner_product" and run.codes.database["image"].shape == (240, 1)
    images, texts = (dataset.modalities[name].values for name in ("image", "text"))
    with Index.create(tmp_path / "index", run.model) as index:
        index.add([str(row) for row in range(240)], image=images[:240])
    with Index.open(tmp_path / "index") as index:
        found = [int(hit.id) for hit in index.search(text=texts[250], k=240)]
    scores = run.model.coder.decode(run.codes.database["image"]) @ run.model.outputs("text", texts[250])[0]
    assert len(found) == 240 and (np.diff(scores[found]) < 1e-2 * np.ptp(scores)).all()
