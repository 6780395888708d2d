"""Lists of Hermitian operators, stored densely or as weighted sums of rank-one projectors."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qkdfusion import checks
from qkdfusion.errors import InputError
from qkdfusion.limits import require_dimension, require_memory
from qkdfusion.linalg import EPSILON, Array, dagger, pack, real_if_exact, squared_modulus


class Operators(ABC):
    """Hermitian operators E_k of one size. `numpy.asarray` gives them as a (count, n, n) array."""

    dimension: int
    is_real: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), self.dimension, self.dimension

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        require_memory(32.0 * len(self) * self.dimension**2, "The dense operators", "Keep them factored.")
        return np.array(self.matrices(), dtype=dtype, copy=copy)

    def __getitem__(self, index: Any) -> Array:
        rows = np.arange(len(self))[index]
        matrices = self.take(np.atleast_1d(rows)).matrices()
        return matrices if np.ndim(rows) else matrices[0]

    def __repr__(self) -> str:
        return f"<{len(self)} operators of dimension {self.dimension}>"

    def take(self, rows: Array) -> "Operators":
        return self.mix(selection(rows, len(self)))

    @cached_property
    def traces(self) -> Array:
        return self.expect(np.eye(self.dimension))

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def expect(self, matrix: Array) -> Array:
        """tr(E_k X) for a Hermitian X."""

    @abstractmethod
    def combine(self, coefficients: Array) -> Array:
        """Σ y_k E_k."""

    @abstractmethod
    def mix(self, rows: sparse.csr_array, shifts: Array | None = None) -> "Operators":
        """The operators Σ_l rows[k, l] E_l + shifts[k]·1."""

    @abstractmethod
    def compress(self, isometry: Array) -> "Operators":
        """V† E_k V."""

    @abstractmethod
    def real_part(self) -> "Operators": ...

    @abstractmethod
    def matrices(self) -> Array: ...

    @abstractmethod
    def norms(self) -> Array:
        """Upper bounds on the operator norms."""

    def gram(self) -> Array:
        """tr(E_k E_l)."""
        rows = pack(self.matrices())
        return rows @ rows.T

    def traceless_gram(self) -> Array:
        """The same for the traceless parts: what the operators add to tr σ = 1."""
        gram = self.gram()
        gram -= np.outer(self.traces, self.traces / self.dimension)
        return gram

    def signs(self) -> Array:
        """1 for an operator known to be positive semidefinite, −1 for a negative one, else 0."""
        values = np.linalg.eigvalsh(self.matrices())
        rounding = 4 * self.dimension * EPSILON * np.abs(values).max(axis=1)
        return (values[:, 0] >= -rounding) * 1.0 - (values[:, -1] <= rounding)


class Dense(Operators):
    def __init__(self, stack: Array) -> None:
        self.stack = np.ascontiguousarray(stack)
        self.dimension = stack.shape[1]
        self.is_real = stack.dtype.kind != "c"

    def __len__(self) -> int:
        return len(self.stack)

    @property
    def _rows(self) -> Array:
        return self.stack.reshape(len(self), self.dimension**2).view(float)

    def _from_rows(self, rows: Array) -> Array:
        return np.ascontiguousarray(rows).view(self.stack.dtype).reshape(-1, self.dimension, self.dimension)

    def expect(self, matrix: Array) -> Array:
        flat = np.ascontiguousarray(matrix.real if self.is_real else matrix, self.stack.dtype).ravel()
        return self._rows @ flat.view(float)

    def combine(self, coefficients: Array) -> Array:
        return self._from_rows(coefficients @ self._rows)[0]

    def mix(self, rows: sparse.csr_array, shifts: Array | None = None) -> Operators:
        stack = self._from_rows(rows @ self._rows)
        if shifts is not None:
            np.einsum("kii->ki", stack)[...] += shifts[:, None]
        return Dense(stack)

    def compress(self, isometry: Array) -> Operators:
        right = (self.stack.reshape(-1, self.dimension) @ isometry).reshape(len(self), *isometry.shape)
        return Dense(dagger(isometry) @ right)

    def real_part(self) -> Operators:
        return Dense(self.stack.real)

    def matrices(self) -> Array:
        return self.stack

    def norms(self) -> Array:
        return self._norms

    @cached_property
    def _norms(self) -> Array:
        return np.sqrt(np.vecdot(self._rows, self._rows))


class Factored(Operators):
    """E_k = Σ_c weights[k, c] |v_c⟩⟨v_c| + shifts[k]·1, with the v_c the columns of `vectors`."""

    def __init__(self, vectors: Array, weights: sparse.csr_array, shifts: Array | None = None) -> None:
        self.vectors = vectors
        self._setup(len(vectors), vectors.dtype.kind != "c", weights, shifts)

    def _setup(self, dimension: int, is_real: bool, weights: sparse.csr_array, shifts: Array | None) -> None:
        self.dimension, self.is_real = dimension, is_real
        self.weights = weights
        self._transposed = weights.T
        self.shifts = np.zeros(weights.shape[0]) if shifts is None else shifts

    @staticmethod
    def from_matrices(stack: Array) -> "Factored":
        values, vectors = np.linalg.eigh(stack)
        largest = np.abs(values).max(axis=1, keepdims=True, initial=0)
        rows, which = np.nonzero(np.abs(values) > 4 * stack.shape[1] * EPSILON * largest)
        weights = sparse.csr_array((values[rows, which], (rows, np.arange(len(rows)))), (len(stack), len(rows)))
        return Factored(vectors[rows, :, which].T, weights)

    def __len__(self) -> int:
        return int(self.weights.shape[0])

    def _expect_projectors(self, matrix: Array) -> Array:
        return (self.vectors.conj() * (matrix @ self.vectors)).sum(axis=0).real

    def _combine_projectors(self, coefficients: Array) -> Array:
        return (self.vectors * coefficients) @ dagger(self.vectors)

    def _squared_lengths(self) -> Array:
        return squared_modulus(self.vectors).sum(axis=0)

    def _with(self, kept: Array, weights: sparse.csr_array, shifts: Array) -> "Factored":
        return Factored(self.vectors[:, kept], weights, shifts)

    def expect(self, matrix: Array) -> Array:
        return self.weights @ self._expect_projectors(matrix) + self.shifts * matrix.trace().real

    def combine(self, coefficients: Array) -> Array:
        matrix = self._combine_projectors(self._transposed @ coefficients)
        np.einsum("ii->i", matrix)[...] += self.shifts @ coefficients
        return matrix

    def mix(self, rows: sparse.csr_array, shifts: Array | None = None) -> "Factored":
        weights = rows @ self.weights
        kept = np.unique(weights.indices)
        return self._with(kept, weights[:, kept], rows @ self.shifts + (0 if shifts is None else shifts))

    def compress(self, isometry: Array) -> Operators:
        return Factored(dagger(isometry) @ self.vectors, self.weights, self.shifts)

    def real_part(self) -> Operators:
        if self.is_real:
            return self
        # Re |v⟩⟨v| is the sum of the projectors on Re v and on Im v.
        vectors = np.hstack([self.vectors.real, self.vectors.imag])
        kept = np.flatnonzero(np.abs(vectors).max(axis=0, initial=0) > 0)
        return Factored(vectors[:, kept], sparse.hstack([self.weights] * 2, format="csr")[:, kept], self.shifts)

    def matrices(self) -> Array:
        stack = np.zeros(self.shape, self.vectors.dtype)
        starts, terms = self.weights.indptr[:-1], np.diff(self.weights.indptr)
        for count in np.unique(terms[terms > 0]):
            rows = np.flatnonzero(terms == count)
            entries = starts[rows, None] + np.arange(count)
            vectors = self.vectors.T[self.weights.indices[entries]]
            left, right = (vectors * self.weights.data[entries, None]).swapaxes(1, 2), vectors.conj()
            stack[rows] = left * right if count == 1 else left @ right
        np.einsum("kii->ki", stack)[...] += self.shifts[:, None]
        return stack

    def norms(self) -> Array:
        return abs(self.weights) @ self._squared_lengths() + np.abs(self.shifts)

    def signs(self) -> Array:
        terms = sparse.hstack([self.weights, self.shifts[:, None]], format="csr")
        return ((terms < 0).sum(axis=1) == 0) * 1.0 - ((terms > 0).sum(axis=1) == 0)

    def _overlaps(self) -> Array:
        return squared_modulus(dagger(self.vectors) @ self.vectors)

    def gram(self) -> Array:
        if self.weights.shape[1] ** 2 > len(self) * self.dimension**2:
            return super().gram()
        gram = self.weights @ (self.weights @ self._overlaps()).T
        cross = np.outer(self.weights @ self._squared_lengths() + self.shifts * self.dimension / 2, self.shifts)
        gram += cross
        gram += cross.T
        return gram


class Products(Factored):
    """Factored operators whose vectors are alice[:, pairs[0, c]] ⊗ bob[:, pairs[1, c]].

    Many pairs share each local vector, so traces are taken one system at a time.
    """

    def __init__(
        self, alice: Array, bob: Array, pairs: Array, weights: sparse.csr_array, shifts: Array | None = None
    ) -> None:
        self.alice, self.bob, self.pairs = real_if_exact(alice), real_if_exact(bob), pairs
        self._setup(len(alice) * len(bob), "c" not in (self.alice.dtype.kind, self.bob.dtype.kind), weights, shifts)

    @cached_property
    def vectors(self) -> Array:  # type: ignore[override]
        return paired_columns(self.alice[:, self.pairs[0]], self.bob[:, self.pairs[1]])

    @cached_property
    def grids(self) -> tuple[Array, Array, Array] | None:
        """The pairs as runs that share local vectors (the settings), if they fill such grids well.

        Gives Alice's bras (grid, row, d_A), Bob's bras (grid, d_B, column), and each pair's place.
        """
        count = self.pairs.shape[1]
        last_use = np.zeros(count, int)
        for side in self.pairs:
            last = np.zeros(side.max(initial=0) + 1, int)
            last[side] = np.arange(count)
            last_use = np.maximum(last_use, last[side])
        ends = np.flatnonzero(np.maximum.accumulate(last_use) == np.arange(count)) + 1
        bras, places = [], [np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))]
        for local, side in zip((self.alice, self.bob), self.pairs, strict=True):
            runs = [np.unique(run, return_inverse=True) for run in np.split(side, ends[:-1])]
            bras.append(np.zeros((len(runs), max(len(used) for used, _ in runs), len(local)), local.dtype))
            for stack, (used, _) in zip(bras[-1], runs, strict=True):
                stack[: len(used)] = dagger(local[:, used])
            places.append(np.concatenate([place for _, place in runs]))
        cost = bras[0].size * len(self.bob) + bras[0].shape[1] * bras[1].size
        if count == 0 or cost > count * self.dimension / 2:
            return None
        return bras[0], bras[1].swapaxes(1, 2).copy(), np.array(places)

    @cached_property
    def _projectors(self) -> tuple[Array, Array]:
        """The local projectors in `pack` coordinates, one per column."""
        left, right = (paired_columns(local, local.conj()) for local in (self.alice, self.bob))
        return left.real + left.imag, right.real + right.imag

    def _expect_projectors(self, matrix: Array) -> Array:
        (left, right), a, b = self._projectors, len(self.alice), len(self.bob)
        # The coordinates of X in products of packed matrices: Re X + Im X, the first partly transposed.
        blocks = matrix.reshape(a, b, a, b)
        table = blocks.real.transpose(0, 2, 3, 1) + blocks.imag.transpose(0, 2, 1, 3)
        return (left.T @ table.reshape(a * a, b * b) @ right)[self.pairs[0], self.pairs[1]]

    def _combine_projectors(self, coefficients: Array) -> Array:
        (left, right), a, b = self._projectors, len(self.alice), len(self.bob)
        table: Array = np.zeros((left.shape[1], right.shape[1]))
        table[self.pairs[0], self.pairs[1]] = coefficients
        table = (left @ (table * 0.5) @ right.T).reshape(a, a, b, b)
        real = table.transpose(0, 3, 1, 2).reshape(a * b, a * b)
        if self.is_real:
            return real + real.T
        imaginary, matrix = table.transpose(0, 2, 1, 3).reshape(real.shape), np.empty(real.shape, complex)
        np.add(real, real.T, out=matrix.real)
        np.subtract(imaginary, imaginary.T, out=matrix.imag)
        return matrix

    def _squared_lengths(self) -> Array:
        left, right = squared_modulus(self.alice).sum(axis=0), squared_modulus(self.bob).sum(axis=0)
        return left[self.pairs[0]] * right[self.pairs[1]]

    def _overlaps(self) -> Array:
        left, right = (squared_modulus(dagger(local) @ local) for local in (self.alice, self.bob))
        overlaps = left[:, self.pairs[0]][self.pairs[0]]
        overlaps *= right[:, self.pairs[1]][self.pairs[1]]
        return overlaps

    def _with(self, kept: Array, weights: sparse.csr_array, shifts: Array) -> Factored:
        return Products(self.alice, self.bob, self.pairs[:, kept], weights, shifts)


def paired_columns(left: Array, right: Array) -> Array:
    """The Kronecker product of each column of `left` with the same column of `right`."""
    require_memory(48.0 * left.size * len(right), "The measurement vectors", "Use fewer constraints.")
    return (left[:, None, :] * right[None, :, :]).reshape(len(left) * len(right), left.shape[1])


def selection(rows: Array, count: int, scales: Array | None = None) -> sparse.csr_array:
    """The matrix that picks `rows` out of `count`, and scales them."""
    data = np.ones(len(rows)) if scales is None else scales
    return sparse.csr_array((data, rows, np.arange(len(rows) + 1)), shape=(len(rows), count))


def rank_one_operators(vectors: Any) -> Operators:
    """The operators |v⟩⟨v|, one for each row v of `vectors`."""
    rows = checks.numeric(vectors, "vectors")
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise InputError(f"`vectors` has shape {rows.shape}; give one vector per row, as (count, n).")
    require_dimension(rows.shape[1], "`vectors`")
    return Factored(np.ascontiguousarray(rows.T), sparse.eye_array(len(rows), format="csr"))


def product_operators(alice: Any, bob: Any) -> Operators:
    """The operators alice[k] ⊗ bob[k], from two stacks of Hermitian matrices."""
    left, right = checks.hermitian_stack(alice, "alice"), checks.hermitian_stack(bob, "bob")
    if len(left) != len(right):
        raise InputError(f"`alice` has {len(left)} matrices and `bob` {len(right)}; give them in pairs.")
    require_dimension(left.shape[1] * right.shape[1], "The product of `alice` and `bob`")
    a, b = Factored.from_matrices(left), Factored.from_matrices(right)
    pairs = (a.weights.T @ b.weights).tocoo()
    rows = a.weights.tocsc().indices[pairs.row]
    weights = sparse.csr_array((pairs.data, (rows, np.arange(pairs.nnz))), (len(left), pairs.nnz))
    return Factored(paired_columns(a.vectors[:, pairs.row], b.vectors[:, pairs.col]), weights)
