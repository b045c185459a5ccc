import numpy as np
import pytest

from rdcmh_jax.evaluation.codes import Codes
from rdcmh_jax.evaluation.health import collapse_signs
from rdcmh_jax.evaluation.scoring import score

CLASSES = np.arange(80) % 4
SOUND = np.tile(np.eye(4, dtype=bool)[CLASSES], 4)


def signs(bits):
    packed = dict.fromkeys(("image", "text"), np.packbits(bits, axis=1))
    labels = np.eye(4, dtype=np.uint8)[CLASSES]
    codes = Codes(16, packed, packed, labels, labels)
    return " ".join(collapse_signs(codes, score(codes)))


def test_sound_codes_raise_no_alarm():
    assert signs(SOUND) == ""


@pytest.mark.parametrize(
    ("bits", "message"),
    [
        (SOUND & (np.arange(80) < 4)[:, None], "95% of the database has one and the same image code"),
        (SOUND & (np.arange(16) < 4), "12 of the 16 image bits"),
        (np.repeat(SOUND[:4], 20, axis=0), "near chance"),
    ],
)
def test_each_kind_of_collapse_is_named(bits, message):
    assert message in signs(bits)
