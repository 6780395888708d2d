"""Entanglement-based BB84 in Kraus form, with sifting. Its H(A|E) is (p_Z² + p_X²)·(1 − h(error))."""

import math

import numpy as np

import qkdfusion as qf

BASES = [np.eye(2), np.array([[1, 1], [1, -1]]) / math.sqrt(2)]


def problem(error, p_z=0.5):
    projectors = [[np.outer(vector, vector) for vector in basis.T] for basis in BASES]
    kraus = []
    for basis, p_basis in enumerate((p_z, 1 - p_z)):
        # Both chose this basis. Alice's outcome goes to the key register, and the basis is announced.
        measured = np.vstack([np.kron(projector, np.eye(2)) for projector in projectors[basis]])
        kraus.append(p_basis * np.kron(measured, np.eye(2)[:, [basis]]))
    pinching = [np.kron(np.diag(bit), np.eye(8)) for bit in np.eye(2)]
    errors = [np.kron(zero, one) + np.kron(one, zero) for zero, one in projectors]
    return qf.Problem(kraus=kraus, pinching=pinching, operators=errors, values=[error, error])


if __name__ == "__main__":
    print(f"H(A|E) >= {qf.conditional_entropy(problem(0.05), m=math.inf).lower:.7f} bits per round")
