import numpy as np
import pytest
import scipy.stats

from rdcmh_jax.evaluation.significance import holm, paired_test

OURS, THEIRS = np.random.default_rng(0).random((2, 40))


def test_it_is_the_paired_t_test():
    expected = scipy.stats.ttest_rel(OURS, THEIRS)
    found = paired_test(OURS, THEIRS, np.arange(40))
    assert found == pytest.approx(((OURS - THEIRS).mean(), *expected.confidence_interval(), expected.pvalue))


def test_repeating_a_pictures_query_adds_no_evidence():
    repeated = paired_test(np.tile(OURS, 5), np.tile(THEIRS, 5), np.tile(np.arange(40), 5))
    assert repeated == pytest.approx(paired_test(OURS, THEIRS, np.arange(40)))


def test_equal_scores_and_a_single_query_prove_nothing():
    assert paired_test(OURS, OURS, np.arange(40)) == (0, 0, 0, 1)
    assert paired_test(OURS[:1], THEIRS[:1], np.arange(1)).p == 1


def test_holms_correction_keeps_the_order():
    assert holm([0.03, 0.02, 0.9, 0.021]) == pytest.approx([0.08, 0.08, 0.9, 0.08])
    assert holm([]) == []
