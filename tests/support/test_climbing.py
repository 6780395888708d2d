import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from qkdfusion.support.climbing import Slope, climb


def hill(seed, error):
    """Minus a sum of exponentials, whose sizes differ a thousandfold. The guessed bends are off by up to `error`."""
    rng = np.random.default_rng(seed)
    rates = np.vstack([np.eye(4), -np.eye(4), 0.3 * rng.standard_normal((2, 4))])
    sizes = np.append(np.tile([1, 0.1, 0.01, 0.001], 2), [0.001, 0.001]) * rng.uniform(0.1, 10, 10)
    off, visited = error ** rng.uniform(-1, 1, 4), []

    def slope_at(point):
        visited.append(point)
        terms = sizes * np.exp(rates @ point)
        return Slope(point, -terms.sum(), -terms @ rates, off * (terms @ rates**2), 1e-9)

    return slope_at, visited


@given(st.integers(0, 10**6), st.sampled_from([1, 5]))
def test_it_finds_the_peak_in_the_box(seed, error):
    (slope_at, visited), bounds = hill(seed, error), np.array([(-4, 4), (0.5, 4), (-4, -0.5), (-4, 4)])
    best = climb(slope_at, np.array([3.0, 3, -3, 3]), bounds, lambda *_: False)
    assert all(((bounds[:, 0] <= point) & (point <= bounds[:, 1])).all() for point in visited)
    assert len(visited) < 30
    peer = minimize(lambda x: -slope_at(x).value, best.point, method="SLSQP", bounds=bounds, tol=1e-14)
    assert best.value == pytest.approx(-peer.fun, abs=1e-7)


def test_it_stops_before_a_point_that_is_known():
    slope_at, visited = hill(0, 1)
    climb(slope_at, np.full(4, 3.0), np.array([(-4, 4)] * 4), lambda point, _: point[0] < 1.5)
    assert min(point[0] for point in visited) >= 1.5
    assert len(visited) > 1
