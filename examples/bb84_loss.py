"""Prepare-and-measure BB84 over a lossy channel. Its H(A|E) is η·(p_Z² + p_X²)·(1 − h(error)).

By source replacement, Alice holds a register that says which of the four signals she sent, and the
channel cannot change its state. Bob has a qubit, and a third level for "no click".
"""

import math

import numpy as np

import qkdfusion as qf

SIGNALS = np.array([[1, 0, 0], [0, 1, 0], [0.5**0.5, 0.5**0.5, 0], [0.5**0.5, -(0.5**0.5), 0]])
CLICK, NO_CLICK = np.diag([1.0, 1, 0]), np.diag([0.0, 0, 1])


def problem(error, transmittance, p_z=0.5):
    p_basis = np.repeat([p_z, 1 - p_z], 2)  # For each signal, and for each of Bob's detectors.
    source = np.sqrt(p_basis / 2)[:, None] * SIGNALS
    register = source @ source.T
    arrived = (1 - 2 * error) * np.outer(source, source) + error * np.kron(register, CLICK)
    state = transmittance * arrived + (1 - transmittance) * np.kron(register, NO_CLICK)

    # What is observed: each signal with each of Bob's outcomes. What is known: Alice's whole register.
    sent = [np.diag(signal) for signal in np.eye(4)]
    bob = [p * np.outer(vector, vector) for p, vector in zip(p_basis, SIGNALS, strict=True)] + [NO_CLICK]
    operators = [np.kron(a, b) for a in sent for b in bob]
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        unit = np.kron(np.outer(np.eye(4)[i], np.eye(4)[j]), np.eye(3))
        operators += [unit + unit.T, 1j * (unit - unit.T)]
    values = [np.trace(operator @ state).real for operator in operators]

    kraus = []
    for basis in range(2):
        # Bob chose Alice's basis and had a click. Her bit is the key, and the basis is announced.
        sifted = math.sqrt(p_basis[2 * basis]) * np.kron(np.eye(4)[2 * basis : 2 * basis + 2], CLICK)
        kraus.append(np.kron(sifted, np.eye(2)[:, [basis]]))
    pinching = [np.kron(np.diag(bit), np.eye(6)) for bit in np.eye(2)]
    return qf.Problem(kraus=kraus, pinching=pinching, operators=operators, values=values)


if __name__ == "__main__":
    bound = qf.conditional_entropy(problem(0.02, 1e-4), m=math.inf, relative_tolerance=1e-4)
    print(f"H(A|E) >= {bound.lower:.4e} bits per round ({bound.status})")
