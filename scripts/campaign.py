"""Solve seeded random problems, and check each bound against the entropy of the state behind its data.

    python scripts/campaign.py [--count 2000] [--first 0] [--jobs 2]

Exits with 1 if a bound is too high, a call raises, a status is wrong, or under 99.5% of the brackets close.
"""

import argparse
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

import qkdfusion as qf

CLOSED = 1e-6
ROUNDING = 1e-12  # Of the reference entropy itself.


def gaussian(rng, real, *shape):
    return rng.standard_normal(shape) + (0 if real else 1j * rng.standard_normal(shape))


def unitary(rng, real, side):
    return np.linalg.qr(gaussian(rng, real, side, side))[0]


def random_state(rng, real, side, rank):
    factor = gaussian(rng, real, side, rank)
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


def random_povm(rng, real, side, outcomes, rank):
    rank = max(rank, math.ceil(side / outcomes))
    factors = unitary(rng, real, outcomes * rank)[:, :side].reshape(outcomes, rank, side)
    return factors.conj().swapaxes(1, 2) @ factors


def projectors(basis):
    return np.einsum("ia,ja->aij", basis, basis.conj())


def random_key(rng, real, alice, bob):
    """The key's arguments of `Problem`."""
    kind = rng.choice(["basis", "povm", "kraus"])
    if kind == "basis":
        return {"key": projectors(unitary(rng, real, alice) if rng.random() < 0.5 else np.eye(alice))}
    if kind == "povm":
        return {"key": random_povm(rng, real, alice, rng.integers(2, 6), rng.integers(1, alice + 1))}
    n, count, outcomes = alice * bob, rng.integers(1, 4), rng.integers(2, 4)
    height = rng.integers(1, n // 2 + 2)
    kraus = gaussian(rng, real, count, outcomes * height, n)
    if rng.random() < 0.5:  # A public announcement: orthogonal ranges.
        kraus = np.einsum("ij,irn->irjn", np.eye(count), kraus).reshape(count, -1, n)
    kraus *= rng.choice([1.0, 0.5, 0.03]) / np.linalg.norm(kraus.reshape(-1, n), 2)
    return {
        "kraus": kraus,
        "pinching": np.kron(projectors(np.eye(outcomes)), np.eye(kraus.shape[1] // outcomes)),
    }


def random_operators(rng, real, alice, bob):
    n = alice * bob
    complete = n * (n + 1) // 2 if real else n * n
    count = rng.choice([1, rng.integers(1, 2 * n), rng.integers(1, complete + 1), complete], p=[0.1, 0.3, 0.4, 0.2])
    kind = rng.choice(["dense", "rank one", "bases"])
    if kind == "dense":
        operators = gaussian(rng, real, count, n, n)
        return operators + operators.conj().swapaxes(1, 2)
    if kind == "rank one":
        return projectors(gaussian(rng, real, n, count))
    bases = [np.kron(unitary(rng, real, alice), unitary(rng, real, bob)) for _ in range(math.ceil(count / n))]
    return projectors(np.hstack(bases))[:count]


def random_data(rng, values, scales):
    """The data's arguments of `Problem`: a region that holds `values`."""
    kind, count = rng.choice(["equalities", "intervals", "ellipsoid"], p=[0.5, 0.25, 0.25]), len(values)
    if kind == "equalities":
        return {"values": values}
    widths = 10 ** rng.uniform(-6, -1) * scales * rng.uniform(0.2, 1, count)
    if kind == "intervals":
        widths *= rng.random(count) > rng.choice([0, 0.3])
        return {"lower": values - widths * rng.random(count), "upper": values + widths * rng.random(count)}
    factor = widths[:, None] * (np.eye(count) + 0.3 * rng.standard_normal((count, count)) / math.sqrt(count))
    offset = rng.standard_normal(count)
    offset *= rng.random() / np.linalg.norm(offset)
    return {"values": values + 2 * factor @ offset, "covariance": factor @ factor.T, "radius": 2.0}


def random_problem(seed, largest=(4, 5)):
    """A problem, a state that fits it, and a level."""
    rng = np.random.default_rng(seed)
    real, alice, bob = rng.random() < 0.4, rng.integers(2, largest[0] + 1), rng.integers(1, largest[1] + 1)
    n = alice * bob
    noise = rng.choice([0.0, 1e-10, 10 ** rng.uniform(-10, 0), 1.0], p=[0.3, 0.1, 0.55, 0.05])
    state = random_state(rng, real, n, rng.choice([1, rng.integers(1, n + 1), n], p=[0.3, 0.55, 0.15]))
    state = (1 - noise) * state + noise * np.eye(n) / n
    operators = random_operators(rng, real, alice, bob)
    if rng.random() < 0.3:
        operators = np.concatenate([operators, operators[rng.integers(len(operators), size=3)]])
    if rng.random() < 0.3:
        operators = operators * 10 ** rng.uniform(-6, 6, (len(operators), 1, 1))
    values = np.einsum("kij,ji->k", operators, state).real
    data = random_data(rng, values, np.linalg.norm(operators, axis=(1, 2)))
    problem = qf.Problem(operators=operators, **random_key(rng, real, alice, bob), **data)
    return problem, state, [1, 2, 4, 8, 8, math.inf, math.inf, math.inf][rng.integers(8)]


def von_neumann(matrix):
    values = np.linalg.eigvalsh(matrix)
    return -sum(value * math.log2(value) for value in values if value > 0)


def true_entropy(problem, state):
    """H(A|E) of one state, straight from its definition."""
    if problem.key is None:
        output = sum(kraus @ state @ kraus.conj().T for kraus in problem.kraus)
        return von_neumann(sum(z @ output @ z for z in problem.pinching)) - von_neumann(output)
    values, vectors = np.linalg.eigh(state)
    root, bob = vectors * np.sqrt(values.clip(0)), np.eye(len(state) // problem.key.shape[1])
    return sum(von_neumann(root.conj().T @ np.kron(a, bob) @ root) for a in problem.key) - von_neumann(state)


@dataclass(frozen=True)
class Outcome:
    seed: int
    width: float
    excess: float
    seconds: float
    fault: str


def trial(seed):
    problem, state, m = random_problem(seed)
    try:
        bound = qf.conditional_entropy(problem, m=m, threads=1)
    except Exception as error:  # Any error is a finding: a state fits every one of these problems.
        return Outcome(seed, math.inf, -math.inf, 0.0, repr(error))
    width, excess = bound.upper - bound.lower, bound.lower - true_entropy(problem, state)
    fault = "" if excess <= ROUNDING else f"the bound is {excess:.2g} too high"
    if not width <= CLOSED and (bound.status != "loose" or not bound.warnings):
        fault = "an open bracket was not reported"
    return Outcome(seed, width, excess, bound.seconds, fault)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        outcomes = list(pool.map(trial, range(options.first, options.first + options.count), chunksize=10))
    for outcome in outcomes:
        if outcome.fault or outcome.width > CLOSED:
            print(f"seed {outcome.seed}: bracket {outcome.width:.2g} {outcome.fault}")
    widths, faults = np.array([o.width for o in outcomes]), sum(bool(o.fault) for o in outcomes)
    print(f"{len(outcomes)} problems, {faults} faults")
    print(f"closed to 1e-6: {(widths <= CLOSED).mean():.2%}; to 1e-7: {(widths <= 1e-7).mean():.2%}")
    print(f"widest bracket {widths.max():.2g}; largest bound minus entropy {max(o.excess for o in outcomes):.2g}")
    print(f"solver time {sum(o.seconds for o in outcomes):.0f} s, longest {max(o.seconds for o in outcomes):.1f} s")
    return int(faults > 0 or (widths <= CLOSED).mean() < 0.995)


if __name__ == "__main__":
    sys.exit(main())
