"""Tests whether two methods differ on the same queries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Difference(NamedTuple):
    """A mean difference in score, the ends of its 95% confidence interval, and its two-sided p-value."""

    mean: float
    low: float
    high: float
    p: float


def paired_test(scores: np.ndarray, others: np.ndarray, groups: np.ndarray) -> Difference:
    """Runs a paired t-test on each query's `scores` less its `others`.

    Queries with the same number in `groups`, such as the captions of one picture, are not independent. Their
    errors are summed first, which is the cluster-robust form of the test.

    >>> found = paired_test(np.array([0.5, 0.7, 0.9]), np.array([0.4, 0.5, 0.6]), np.arange(3))
    >>> round(found.mean, 3), round(found.p, 3)
    (0.2, 0.074)
    """
    from scipy.special import stdtr, stdtrit

    differences = np.asarray(scores, np.float64) - others
    mean = float(differences.mean())
    errors = np.bincount(np.unique(groups, return_inverse=True)[1], differences - mean)
    if (freedom := len(errors) - 1) < 1:
        return Difference(mean, -np.inf, np.inf, 1.0)
    standard_error = float(np.sqrt((errors**2).sum() * len(errors) / freedom)) / len(differences)
    if standard_error < 1e-12:
        return Difference(mean, mean, mean, float(abs(mean) < 1e-12))
    margin = float(stdtrit(freedom, 0.975)) * standard_error
    return Difference(
        mean, mean - margin, mean + margin, 2 * float(stdtr(freedom, -abs(mean) / standard_error))
    )


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusts p-values for having been tested together, by Holm's step-down method.

    >>> holm([0.04, 0.01, 0.5])
    [0.08, 0.03, 0.5]
    """
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1).tolist()
