"""Real coordinates of Hermitian matrices, and of those that some symmetries leave unchanged."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from qkdfusion.linalg import Array
from qkdfusion.reduction.symmetry import Symmetry


def coordinate_count(side: int, real: bool) -> int:
    return side * (side + 1) // 2 if real else side * side


def hermitian_basis(side: int, real: bool) -> sparse.csr_array:
    """B with vec H = B·x. x lists Re H_ij for i ≥ j, then Im H_ij for i > j, both row by row."""
    i, j = np.tril_indices(side)
    off, index = i > j, np.arange(len(i))
    rows, columns = [i * side + j, (j * side + i)[off]], [index, index[off]]
    entries: list[Array] = [np.ones(len(i)), np.ones(off.sum())]
    if not real:
        rows += [rows[0][off], rows[1]]
        columns += [len(i) + np.arange(off.sum())] * 2
        entries += [1j * entries[1], -1j * entries[1]]
    position = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(entries), position), (side**2, coordinate_count(side, real)))


def conjugation_map(matrix: Array | sparse.csr_array) -> sparse.csr_array:
    """The matrix of vec X ↦ vec(M X M†)."""
    factor = sparse.csr_array(matrix)
    return sparse.kron(factor, factor.conj(), format="csr")


def invariant_basis(side: int, real: bool, symmetries: list[Symmetry]) -> sparse.csr_array:
    """Like `hermitian_basis`, for the matrices that every symmetry leaves unchanged."""
    basis = hermitian_basis(side, real)
    if not symmetries:
        return basis
    moves = sparse.vstack([conjugation_map(symmetry.unitary) @ basis - basis for symmetry in symmetries])
    penalty = without_dust((moves.conj().T @ moves).real.tocsr())
    # For permutations the penalty splits into one small block per orbit of entries.
    _, labels = connected_components(penalty, directed=False)
    sizes = np.bincount(labels)
    order = np.lexsort((labels, sizes[labels]))
    pieces = []
    for size in np.unique(sizes):
        members = order[sizes[labels[order]] == size].reshape(-1, size)
        entries = penalty[members.ravel()][:, members.ravel()].tocoo()
        blocks = np.zeros((len(members), size, size))
        blocks[entries.row // size, entries.row % size, entries.col % size] = entries.data
        values, vectors = np.linalg.eigh(blocks)
        block, which = np.nonzero(values < 1e-12)
        columns = vectors[block, :, which]
        columns /= np.abs(columns).max(axis=1, keepdims=True)
        position = members[block].ravel(), np.repeat(np.arange(len(block)), size)
        pieces.append(sparse.csr_array((columns.ravel(), position), (len(labels), len(block))))
    return without_dust(basis @ sparse.hstack(pieces, format="csr"))


def without_dust(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix without entries that are only rounding error."""
    matrix.data[np.abs(matrix.data) < 1e-15] = 0
    matrix.eliminate_zeros()
    return matrix


def orbit_sizes(outcomes: int, symmetries: list[Symmetry]) -> Array:
    """The size of its orbit for the first outcome of each orbit, and zero for the others."""
    graph = np.eye(outcomes)
    for symmetry in symmetries:
        graph[np.arange(outcomes), symmetry.outcomes] = 1
    _, first, counts = np.unique(connected_components(graph)[1], return_index=True, return_counts=True)
    sizes = np.zeros(outcomes, int)
    sizes[first] = counts
    return sizes


def group_average(stack: Array, symmetries: list[Symmetry], real: bool) -> Array:
    """The nearest stack (…, outcome, n, n) with entry π(a) equal to U·(entry a)·U† for every symmetry."""
    moves = [(symmetry.unitary.toarray(), symmetry.outcomes) for symmetry in symmetries]
    moves += [(unitary.conj(), outcomes) for unitary, outcomes in moves if real and np.iscomplexobj(unitary)]

    def penalty(vector: Array) -> Array:
        given = vector.reshape(stack.shape)
        total = 2 * len(moves) * given
        for unitary, outcomes in moves:
            total -= unitary.conj().T @ given[..., outcomes, :, :] @ unitary
            total[..., outcomes, :, :] -= unitary @ given @ unitary.conj().T
        return total.ravel()

    flat = stack.astype(complex).ravel()
    operator = LinearOperator((stack.size, stack.size), penalty, dtype=complex)
    excess, _ = cg(operator, penalty(flat), rtol=0.0, atol=1e-12 * float(np.linalg.norm(flat)), maxiter=500)
    average = (flat - excess).reshape(stack.shape)
    return average.real if real else average
