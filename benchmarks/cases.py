"""The benchmark problems, as the plain arrays that a front end would pass."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import qkdfusion as qf

try:
    from qkdfusion.support.memo import forget
except ImportError:  # An earlier release remembers nothing.

    def forget():
        pass


DATA = Path(os.environ.get("QKDFUSION_DATA", Path(__file__).parents[2] / "shared" / "data"))
MAIN = [
    "MUB d = 8, isotropic",
    "MUB d = 8, generic",
    "overlap d = 8, isotropic",
    "overlap d = 8, generic",
    "pixel d = 7",
]
KRAUS = ["DMCV_04", "DMCV_12", "DMCV_20", "dprBB84_02", "dprBB84_04", "dprBB84_06"]
QICS = ["qkd_pmBB84", "qkd_mdiBB84", "qkd_TFQKD", "qkd_dmcv_05_60_00_35", "qkd_mub_95_04_05", "qkd_overlap_95_05"]


def published(folder):
    if not DATA.is_dir():
        pytest.skip("the published data are not part of the project; set QKDFUSION_DATA to their folder")
    return DATA / folder


def generic_state(d):
    """Nine parts of a perturbed maximally entangled vector, and one of a random full-rank state."""
    noise = np.random.default_rng(0).standard_normal((d * d + 1, d * d, 2)) @ np.array([1, 1j])
    vector, mixed = np.eye(d).ravel() + 0.07 * noise[0] / np.sqrt(d), noise[1:] @ noise[1:].conj().T
    return 0.9 * np.outer(vector, vector.conj()) / np.vdot(vector, vector) + 0.1 * mixed / mixed.trace()


def pixel_rate(d, **options):
    """With the authors' bases where they are published, and the built-in order beyond."""
    folder = published("experiments")
    bases = qf.read_bases(folder / "paper_mubs.mat", d) if d <= 8 else None
    return qf.key_rate(qf.mub(d, bases=bases), qf.read_counts(folder / "mehul_data.mat", d), **options)


@cache
def arrays(name):
    """The arguments of `Problem`, all dense."""
    if name in KRAUS:
        problem = qf.read_problem(next(published("kraus").glob(f"{name}_*.mat")))
    elif name in QICS:
        problem = qf.read_problem(published("qics") / f"{name}.cbf")
    elif name.startswith("pixel"):
        problem = pixel_rate(7, m=1).parts[0].bound.problem
    else:
        protocol = qf.mub(8) if name.startswith("MUB") else qf.overlap(8)
        problem = protocol.problem(generic_state(8) if "generic" in name else qf.isotropic(8, 0.9))
    given = {name: getattr(problem, name) for name in ("key", "kraus", "pinching", "values", "radius")}
    covariance = None if problem.covariance is None else problem.covariance.toarray()
    return given | {"operators": np.asarray(problem.operators), "covariance": covariance}
