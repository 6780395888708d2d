"""Clopper-Pearson intervals, which hold at any count."""

import numpy as np
import scipy

from qkdfusion.support.linalg import Array


def clopper_pearson(counts: Array, totals: Array, alpha: float) -> tuple[Array, Array]:
    """Intervals that all hold together with probability at least 1 − α, by a union bound."""
    tail, others = alpha / (2 * max(counts.shape[-1], 1)), totals - counts
    lower = np.where(counts > 0, scipy.special.betaincinv(np.maximum(counts, 1), others + 1, tail), 0.0)
    upper = np.where(others > 0, scipy.special.betainccinv(counts + 1, np.maximum(others, 1), tail), 1.0)
    return lower, upper
