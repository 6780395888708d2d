"""Small dense linear algebra on Hermitian matrices and stacks of them."""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import dtrsm, ztrsm
from scipy.linalg.lapack import cheev, cpotrf, get_lapack_funcs, spotrf, ssyev

Array = NDArray[Any]

EPSILON = float(np.finfo(float).eps)
_LAPACK_SIDE = 32  # From here, a call of the best routine for each block beats one call for the stack.
_SINGLE_PRECISION_NORM = 1e3


def dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: Array) -> Array:
    return (matrices + dagger(matrices)) * 0.5


def squared_modulus(array: Array) -> Array:
    return array.real**2 + array.imag**2 if array.dtype.kind == "c" else array**2


def length(vector: Array) -> float:
    """Of a real vector, in a third of the time that `np.linalg.norm` takes to start."""
    return math.sqrt(vector @ vector)


def from_spectrum(vectors: Array, values: Array) -> Array:
    """V diag(values) V†."""
    return (vectors * values[..., None, :]) @ dagger(vectors)


def with_identity(matrices: Array, side: int) -> Array:
    """Each matrix ⊗ 1. `np.kron` takes five times as long on small ones."""
    *stack, rows, columns = matrices.shape
    return (matrices[..., :, None, :, None] * np.eye(side)[:, None, :]).reshape(*stack, rows * side, columns * side)


def lowest_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvalsh(matrix)[0])


def pack(matrices: Array) -> Array:
    """Re H + Im H, flattened: real coordinates that keep inner products and entrywise weights."""
    packed = matrices.real + matrices.imag if matrices.dtype.kind == "c" else matrices
    return packed.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)


def solve_lower(lower: Array, right: Array, transposed: bool = False) -> Array:
    """L⁻¹·right or L⁻ᵀ·right. SciPy's `solve_triangular` takes longer to start than small systems take."""
    return (ztrsm if lower.dtype.kind == "c" else dtrsm)(1.0, lower.T, right, trans_a=not transposed)


def graded_lowest(stack: Array, accuracy: float = 0.0) -> float:
    """The lowest eigenvalue in a stack, to the accuracy of the rows that it belongs to, however large the others are.

    An eigensolver's error is relative to the whole matrix, but that of a Cholesky factor is relative to each row.
    """
    if stack.shape[-1] == 1:
        return float((stack.real - 4 * EPSILON * np.abs(stack.real)).min())
    values = np.linalg.eigvalsh(stack)
    errors = 4 * stack.shape[-1] * EPSILON * np.abs(values).max(axis=1)
    floors = values[:, 0] - errors
    if errors.max() <= accuracy:
        return float(floors.min())
    for index in np.flatnonzero((floors <= (values[:, 0] + errors).min()) & (errors > accuracy)):
        with contextlib.suppress(np.linalg.LinAlgError):
            shifted = stack[index] - (shift := floors[index] - errors[index]) * np.eye(stack.shape[-1])
            np.einsum("ii->i", shifted)[...] *= 1 - 2 * EPSILON * stack.shape[-1] ** 0.5
            inverse = solve_lower(np.linalg.cholesky(shifted), np.eye(len(shifted), dtype=shifted.dtype))
            floors[index] = max(floors[index], shift + 1 / np.linalg.eigvalsh(inverse @ dagger(inverse))[-1])
    return float(floors.min())


def entry_rows(matrix: sparse.csr_array) -> Array:
    """The row of each stored entry."""
    return np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def block_diagonal(blocks: list[Array]) -> sparse.csr_array:
    """Of dense squares. SciPy's routine makes a sparse matrix of each first, which small problems notice."""
    ends = np.cumsum([len(block) for block in blocks])
    columns = [end - len(block) + block.nonzero()[1] for block, end in zip(blocks, ends, strict=True)]
    starts = np.cumsum(np.concatenate([[0], *(np.count_nonzero(block, axis=1) for block in blocks)]))
    entries = np.concatenate([block[block != 0] for block in blocks])
    return sparse.csr_array((entries, np.concatenate(columns), starts), (ends[-1], ends[-1]))


def components(links: Array) -> Array:
    """Labels from 0 for the connected parts of a graph, given as a symmetric table of truth values."""
    return linked(len(links), *np.nonzero(links))


def linked(count: int, left: Array, right: Array) -> Array:
    """The same from a list of edges. SciPy's routine takes longer to start than small graphs take here."""
    labels = np.arange(count)
    while True:
        a, b = labels[left], labels[right]
        if not (differ := a != b).any():
            return (np.cumsum(labels == np.arange(count)) - 1)[labels]
        left, right = left[differ], right[differ]
        np.minimum.at(labels, np.maximum(a, b)[differ], np.minimum(a, b)[differ])
        while not np.array_equal(roots := labels[labels], labels):
            labels = roots


def clusters(values: Array, gap: float) -> Array:
    """Labels from 0, rising with the values, that join neighbours no more than `gap` apart."""
    order, labels = values.argsort(), np.zeros(len(values), int)
    labels[order[1:]] = (values[order[1:]] - values[order[:-1]] > gap).cumsum()
    return labels


def gram_spectrum(factors: Array, precise: bool = False) -> tuple[Array, Array]:
    """Eigenvectors and positive eigenvalues of F F†, for a wide F or a stack of them.

    Squaring F loses eigenvalues below 1e-16 of the largest; the slower SVD keeps them down to 1e-30.
    """
    if not precise:
        values, vectors = np.linalg.eigh(factors @ dagger(factors))
        if (values[..., 0] > 1e-7 * values[..., -1]).all():
            return vectors, values
    vectors, singular, _ = np.linalg.svd(factors, full_matrices=False)
    return vectors, np.maximum(singular**2, 1e-31 * float(singular.max()) ** 2 + 1e-200)


def single(array: Array) -> Array:
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)


def is_single(array: Array) -> bool:
    return array.dtype.char in "fF"


def rough_lowest(stack: Array, ceiling: float) -> float:
    """The lowest eigenvalue in a stack, to 1e-4 or better; or the `ceiling`, if that is lower."""
    side = stack.shape[-1]
    if side == 1:
        return min(float(stack.real.min()), ceiling)
    if side < _LAPACK_SIDE or not np.vdot(stack, stack).real < _SINGLE_PRECISION_NORM**2:
        return min(float(np.linalg.eigvalsh(stack).min()), ceiling)
    blocks, identity = single(stack), np.eye(side, dtype=np.float32)
    factorise, spectrum = (cpotrf, cheev) if stack.dtype.kind == "c" else (spotrf, ssyev)
    for block in blocks[np.einsum("bii->bi", blocks).real.min(axis=1).argsort()]:
        # A Cholesky factor shows in a sixth of the time that a block has nothing lower.
        if factorise((block - ceiling * identity).T, lower=1, clean=0, overwrite_a=1)[1]:
            values = spectrum(block.T, compute_v=0, lower=1, lwork=40 * side, overwrite_a=1)[0]
            ceiling = min(float(values[0]), ceiling)
    return ceiling


def inverse_cholesky(stack: Array) -> Array:
    """L⁻¹, for each L L† in a stack."""
    factors = np.linalg.cholesky(stack)
    if stack.shape[-1] < _LAPACK_SIDE:
        return np.linalg.inv(factors)
    (invert,) = get_lapack_funcs(["trtri"], [factors])
    return np.array([invert(factor.T, overwrite_c=1)[0].T for factor in factors])


def real_if_exact(array: Array) -> Array:
    """The array as real numbers when it has no imaginary part at all."""
    return np.ascontiguousarray(array.real) if array.dtype.kind == "c" and not array.imag.any() else array
