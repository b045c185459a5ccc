import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rdcmh_jax.scan.selection import select, sort_least

KEYS = st.lists(st.integers(0, 2**62), min_size=1, max_size=80, unique=True)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(keys=KEYS, data=st.data())
def test_the_least_keys_come_first_and_nothing_else_is_touched(keys, data):
    size = data.draw(st.integers(1, len(keys)))
    k, least = data.draw(st.integers(1, size)), sorted(keys[:size])
    selected, ordered = np.array([keys, keys]), np.array([keys, keys])
    assert select(selected, 1, size, k) == least[k - 1]
    sort_least(ordered, 1, size, k)
    assert sorted(selected[1, :k]) == ordered[1, :k].tolist() == least[:k]
    for matrix in selected, ordered:
        assert sorted(matrix[1, :size]) == least
        assert (matrix[0].tolist(), matrix[1, size:].tolist()) == (keys, keys[size:])
