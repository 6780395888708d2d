"""A phase-randomised laser as a mixture of finitely many sectors, which are the same at every intensity.

Each photon number up to a cut-off is a sector. The rest are grouped into one more sector per intensity, without
approximation: with nodes μ_0 < μ_1 < …, Newton's interpolation formula gives, at each node μ,

    μ^j = Σ_k (μ − μ_0)…(μ − μ_(k−1)) · h_(j−k)(μ_0, …, μ_k),

where h_i is the sum of all monomials of degree i. No term is negative, and h does not depend on μ. So every Poisson
tail mixes the same few distributions of photon number, and a strong pulse's tail contains a weak one's.
"""

import math

import numpy as np
import scipy

from qkdfusion.support.linalg import Array
from qkdfusion.support.memo import remembered

MAX_INTENSITY = 10.0
_TAIL_TERMS = 100  # At the largest intensity, later terms are below 1e-40 of the tail.


def poisson(photons: Array, mean: Array) -> Array:
    return np.exp(scipy.special.xlogy(photons, mean) - mean - scipy.special.gammaln(photons + 1))


def _tail_weights(means: Array, first: int) -> Array:
    """For each mean, how the pulses of `first` or more photons divide among the tail's sectors."""
    nodes, powers = np.unique(means[means > 0]), np.arange(_TAIL_TERMS)
    weights = np.empty((len(means), len(nodes)))
    monomials, product = (powers == 0).astype(float), np.exp(-means) * means**first
    for k, node in enumerate(nodes):
        monomials = np.convolve(monomials, node**powers)[:_TAIL_TERMS]
        weights[:, k] = product * (monomials @ np.exp(-scipy.special.gammaln(first + k + powers + 1)))
        product = product * np.maximum(means - node, 0)
    return weights


@remembered
def sector_weights(intensities: Array, errors: Array | float, cutoff: int) -> tuple[Array, Array]:
    """Lower and upper ends of each sector's probability, as (intensities, sectors). Sector n ≤ cutoff is n photons.

    Each true intensity may be off by its share in `errors`.
    """
    weakest, strongest = intensities * (1 - errors), intensities * (1 + errors)
    # Above the mean, a photon number's probability grows with the mean, so the two ends bound the whole tail.
    photons = np.arange(max(cutoff, math.floor(strongest.max())) + 1)
    least, most = poisson_range(photons, weakest[:, None], strongest[:, None])
    least_tail, most_tail = np.split(_tail_weights(np.concatenate([weakest, strongest]), len(photons)), 2)
    return np.hstack([least, least_tail]), np.hstack([most, most_tail])


def poisson_range(photons: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The least and the greatest probability of each photon number, over the means from `low` to `high`."""
    least = np.minimum(poisson(photons, low), poisson(photons, high))
    return least, poisson(photons, np.clip(photons, low, high))


def photon_numbers(strongest: float) -> Array:
    """Enough of them that a pulse of this mean has more with a probability far below rounding."""
    return np.arange(math.ceil(strongest + 10 * math.sqrt(strongest)) + 16)
