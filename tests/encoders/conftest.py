import runpy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rdcmh_jax.encoders.hub import DownloadError

FIXTURES = Path(__file__).parent / "fixtures"


def stored(name):
    """The reference implementations' `outputs`, beside the inputs of the script that made them."""
    script = runpy.run_path(str(FIXTURES / f"make_{name}.py"))
    return SimpleNamespace(outputs=dict(np.load(FIXTURES / f"{name}.npz")), **script)


@pytest.fixture(scope="session")
def references():
    return stored("references")


@pytest.fixture(scope="session")
def transformers():
    return stored("transformer_references")


@pytest.fixture(scope="session")
def siglip_references():
    return stored("siglip_references")


@pytest.fixture(scope="session")
def online():
    """Calls a loader once for its arguments, and skips the test if the hub cannot be reached."""

    @cache
    def load(loader, *arguments):
        try:
            return loader(*arguments)
        except DownloadError as error:
            pytest.skip(str(error))

    return load
