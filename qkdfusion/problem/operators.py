"""Lists of Hermitian operators, stored densely or as weighted sums of rank-one projectors."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qkdfusion.errors import InputError
from qkdfusion.support import checks
from qkdfusion.support.layout import Layout
from qkdfusion.support.limits import require_dimension, require_memory
from qkdfusion.support.linalg import EPSILON, Array, dagger, is_single, pack, single, squared_modulus
from qkdfusion.support.memo import LARGEST_BYTES, Structure, remembered

if TYPE_CHECKING:
    from qkdfusion.problem.products import Products

Rows: TypeAlias = Any
"""A table with one row per operator: a NumPy array or a SciPy CSR array."""


class Operators(Structure, ABC):
    """Hermitian operators E_k of one size. `numpy.asarray` gives them as a (count, n, n) array."""

    dimension: int
    layout: Layout
    is_real: bool
    table_shape: tuple[int, ...] = ()  # Set if the user gave them as a table, whose data may then have that shape.
    is_in_blocks = False  # Whether they are held block by block, on a layout of their own.

    @property
    def factors(self) -> "Factored | None":
        """The operators as sums of rank-one projectors, if those are at hand."""
        return None

    @property
    def products(self) -> "Products | None":
        """The same, if each projector is a product of Alice's and Bob's."""
        return None

    @property
    def vector_count(self) -> int:
        """How many rank-one projectors `factors` has."""
        return 0

    @property
    def dense_entries(self) -> int:
        """How many entries are held in whole matrices, for which a cheaper form might be found."""
        return 0

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), self.dimension, self.dimension

    @cached_property
    def is_small(self) -> bool:
        return self.layout.is_small and 8 * len(self) * self.layout.entries <= LARGEST_BYTES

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
        return mixed(self, selection(rows, len(self)), None)

    @cached_property
    def traces(self) -> Array:
        return self.expect(self.layout.identity())

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def expect(self, matrix: Array) -> Array:
        """tr(E_k X) for a Hermitian X, square or flat on `layout`."""

    @abstractmethod
    def combine(self, coefficients: Array) -> Array:
        """Σ y_k E_k: square for a single block, and otherwise flat."""

    @abstractmethod
    def mix(self, rows: sparse.csr_array, shifts: Array | None = None) -> "Operators":
        """The operators Σ_l rows[k, l] E_l + shifts[k]·1."""

    def compress(self, isometry: Array) -> "Operators":
        """V† E_k V."""
        return Dense(self.matrices()).compress(isometry)

    def on_columns(self, rotation: Array, kept: Array, layout: Layout) -> "Operators":
        """U† E_k U on the kept columns of U, which form the blocks of `layout`."""
        return self.compress(rotation.reshape(self.dimension, -1)[:, kept])

    def repeated(self, copies: int) -> "Operators":
        """1 ⊗ E_k."""
        return Dense(np.kron(np.eye(copies), self.matrices()))

    def rows_in(self, basis: Array) -> list[Rows]:
        """The packed U† E_k U, as one table for each group of the layout."""
        return [pack(self.compress(basis.reshape(self.dimension, -1)).matrices())]

    def table(self) -> Rows:
        """The entries, flat on `layout`."""
        return self.matrices().reshape(len(self), self.layout.entries)

    def tables(self) -> list[Rows]:
        """The same, as one table for each group of the layout."""
        return [self.table()]

    @abstractmethod
    def real_part(self) -> "Operators": ...

    @abstractmethod
    def matrices(self) -> Array: ...

    @abstractmethod
    def norms(self, weights: Array | None = None) -> Array:
        """Upper bounds on the operator norms of the E_k, or of W^½ E_k W^½ for W = diag(weights)."""

    @abstractmethod
    def loads(self, sizes: Array) -> Array:
        """For each level, how much of Σ sizes[k]·|E_k| falls on it: what rounding errors are relative to."""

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
        return signs_of_spectra(np.linalg.eigvalsh(self.matrices()), self.dimension)


def signs_of_spectra(values: Array, side: int) -> Array:
    rounding = 4 * side * EPSILON * np.abs(values).max(axis=1, initial=0)
    return (values.min(axis=1, initial=0) >= -rounding) * 1.0 - (values.max(axis=1, initial=0) <= rounding)


class Dense(Operators):
    def __init__(self, stack: Array) -> None:
        self.stack = np.ascontiguousarray(stack)
        self.dimension, self.layout = stack.shape[1], Layout.whole(stack.shape[1])
        self.is_real = stack.dtype.kind != "c"

    def __len__(self) -> int:
        return len(self.stack)

    @property
    def dense_entries(self) -> int:
        return self.stack.size

    @property
    def _rows(self) -> Array:
        return self.stack.reshape(len(self), self.dimension**2).view(float)

    @cached_property
    def _tall(self) -> Array | sparse.csr_array:
        """The matrices one under another, sparse where that makes products cheaper."""
        tall = self.stack.reshape(-1, self.dimension)
        return sparse.csr_array(tall) if np.count_nonzero(tall) < 0.05 * tall.size else tall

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
        right = (self._tall @ isometry).reshape(len(self), *isometry.shape)
        return Dense(dagger(isometry) @ right)

    def real_part(self) -> Operators:
        return Dense(self.stack.real)

    def matrices(self) -> Array:
        return self.stack

    def norms(self, weights: Array | None = None) -> Array:
        return self._norms if weights is None else np.sqrt(self._squares @ weights @ weights)

    @cached_property
    def _squares(self) -> Array:
        return squared_modulus(self.stack)

    def loads(self, sizes: Array) -> Array:
        return sizes @ self._row_sums

    @cached_property
    def _row_sums(self) -> Array:
        return np.abs(self.stack).sum(axis=2)

    @cached_property
    def _norms(self) -> Array:
        return np.sqrt(np.vecdot(self._rows, self._rows))


class Factored(Operators):
    """E_k = Σ_c weights[k, c] |v_c⟩⟨v_c| + shifts[k]·1, with the v_c the columns of `vectors`."""

    def __init__(self, vectors: Array, weights: sparse.csr_array, shifts: Array | None = None) -> None:
        self.vectors = vectors
        self._setup(len(vectors), vectors.dtype.kind != "c", weights, shifts)

    def _setup(self, dimension: int, is_real: bool, weights: sparse.csr_array, shifts: Array | None) -> None:
        self.dimension, self.layout, self.is_real = dimension, Layout.whole(dimension), is_real
        self.weights = weights
        weights.sort_indices()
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

    @property
    def factors(self) -> "Factored":
        return self

    @property
    def vector_count(self) -> int:
        return int(self.weights.shape[1])

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.weights.T

    def shares(self, coefficients: Array) -> Array:
        """Each projector's coefficient in Σ y_k E_k."""
        return self._transposed @ coefficients

    def some_vectors(self, which: Array) -> Array:
        return self.vectors[:, which]

    def expect_projectors(self, matrix: Array) -> Array:
        return (self.vectors.conj() * (matrix @ self.vectors)).sum(axis=0).real

    def _combine_projectors(self, coefficients: Array) -> Array:
        return (self.vectors * coefficients) @ dagger(self.vectors)

    def _squared_lengths(self, weights: Array | None = None) -> Array:
        squares = squared_modulus(self.vectors)
        return squares.sum(axis=0) if weights is None else weights @ squares

    def _diagonal(self, coefficients: Array) -> Array:
        return squared_modulus(self.vectors) @ coefficients

    @cached_property
    def traces(self) -> Array:
        return self.weights @ self._squared_lengths() + self.shifts * self.dimension

    def _with(self, kept: Array, weights: sparse.csr_array, shifts: Array) -> "Factored":
        return Factored(self.vectors[:, kept], weights, shifts)

    def expect(self, matrix: Array) -> Array:
        matrix = matrix.reshape(self.dimension, self.dimension)
        return self.weights @ self.expect_projectors(matrix) + self.shifts * matrix.trace().real

    def combine(self, coefficients: Array) -> Array:
        shares = self.shares(coefficients)
        matrix = self._combine_projectors(single(shares) if is_single(coefficients) else shares)
        np.einsum("ii->i", matrix)[...] += self.shifts @ coefficients
        return matrix

    def mix(self, rows: sparse.csr_array, shifts: Array | None = None) -> "Factored":
        weights = rows @ self.weights
        kept = np.unique(weights.indices)
        return self._with(kept, weights[:, kept], rows @ self.shifts + (0 if shifts is None else shifts))

    def compress(self, isometry: Array) -> Operators:
        return Factored(dagger(isometry) @ self.vectors, self.weights, self.shifts)

    def repeated(self, copies: int) -> Operators:
        weights = sparse.hstack([self.weights] * copies, format="csr")
        return Factored(np.kron(np.eye(copies), self.vectors), weights, self.shifts)

    def rows_in(self, basis: Array) -> list[Rows]:
        if self.weights.shape[1] > 2 * len(self):
            return super().rows_in(basis)
        table = self.weights @ packed_projectors(dagger(basis.reshape(self.dimension, -1)) @ self.vectors)
        table[:, :: self.dimension + 1] += self.shifts[:, None]
        return [table]

    def real_part(self) -> Operators:
        if self.is_real:
            return self
        # Re |v⟩⟨v| is the sum of the projectors on Re v and on Im v.
        vectors = np.hstack([self.vectors.real, self.vectors.imag])
        kept = np.flatnonzero(np.abs(vectors).max(axis=0, initial=0) > 0)
        return Factored(vectors[:, kept], sparse.hstack([self.weights] * 2, format="csr")[:, kept], self.shifts)

    def matrices(self) -> Array:
        stack = projector_sums(self.weights, self.vectors[None])[:, 0]
        np.einsum("kii->ki", stack)[...] += self.shifts[:, None]
        return stack

    def norms(self, weights: Array | None = None) -> Array:
        return self._moduli @ self._squared_lengths(weights) + np.abs(self.shifts)

    @cached_property
    def _moduli(self) -> sparse.csr_array:
        return abs(self.weights)

    def loads(self, sizes: Array) -> Array:
        # An entry's error is relative to the root of two diagonal entries, and a row of them adds up at random.
        return 2 * self.dimension**0.5 * self._diagonal(sizes @ self._moduli) + sizes @ np.abs(self.shifts)

    def signs(self) -> Array:
        terms = sparse.hstack([self.weights, self.shifts[:, None]], format="csr")
        return ((terms < 0).sum(axis=1) == 0) * 1.0 - ((terms > 0).sum(axis=1) == 0)

    def _overlaps(self) -> Array:
        return squared_modulus(dagger(self.vectors) @ self.vectors)

    def gram(self) -> Array:
        if self.weights.shape[1] ** 2 > len(self) * self.dimension**2:
            return super().gram()
        gram = self._overlaps()
        if self.has_one_vector_per_row and len(gram) == len(self):
            gram *= self.weights.data
            gram *= self.weights.data[:, None]
        else:
            gram = np.ascontiguousarray(self.weights @ (self.weights @ gram).T)
        if self.shifts.any():
            cross = self.traces - self.shifts * self.dimension / 2
            gram += np.array([cross, self.shifts]).T @ np.array([self.shifts, cross])
        return gram

    @cached_property
    def has_one_vector_per_row(self) -> bool:
        """In order, but for last rows that have none."""
        count, weights = self.weights.shape[1], self.weights
        return np.array_equal(weights.indices, np.arange(count)) and np.array_equal(
            weights.indptr[: count + 1], np.arange(count + 1)
        )


def packed_projectors(vectors: Array) -> Array:
    """Re + Im of |v⟩⟨v| for v = a + ib is (a + b)aᵀ + (b − a)bᵀ."""
    a, b = vectors.T.real, vectors.T.imag
    return (np.stack([a + b, b - a], axis=2) @ np.stack([a, b], axis=1)).reshape(len(a), len(vectors) ** 2)


def projector_sums(weights: sparse.csr_array, vectors: Array) -> Array:
    """Σ_c weights[k, c] |v_c⟩⟨v_c| in each block: from (block, level, c) to (k, block, level, level)."""
    blocks, side, _ = vectors.shape
    stack = np.zeros((weights.shape[0], blocks, side, side), vectors.dtype)
    starts, terms = weights.indptr[:-1], np.diff(weights.indptr)
    for count in np.unique(terms[terms > 0]):
        rows = np.flatnonzero(terms == count)
        entries = starts[rows, None] + np.arange(count)
        own = vectors.transpose(2, 0, 1)[weights.indices[entries]].swapaxes(1, 2)
        left, right = (own * weights.data[entries][:, None, :, None]).swapaxes(2, 3), own.conj()
        stack[rows] = left * right if count == 1 else left @ right
    return stack


@remembered
def mixed(operators: Operators, rows: sparse.csr_array, shifts: Array | None) -> Operators:
    return operators.mix(rows, shifts)


@remembered
def product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    found = left @ right
    found.sort_indices()  # SciPy might do so later, in place, which would change the order of sums.
    return found


@remembered
def selection(rows: Array, count: int, scales: Array | None = None) -> sparse.csr_array:
    """The matrix that picks `rows` out of `count`, and scales them."""
    data = np.ones(len(rows)) if scales is None else scales
    return sparse.csr_array((data, rows, np.arange(len(rows) + 1)), shape=(len(rows), count))


def rank_one_operators(vectors: ArrayLike) -> Operators:
    """The operators |v⟩⟨v|, one for each row v of `vectors`."""
    rows = checks.numeric(vectors, "vectors")
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise InputError(f"`vectors` has shape {rows.shape}; give one vector per row, as (count, n).")
    require_dimension(rows.shape[1], "`vectors`")
    return Factored(np.ascontiguousarray(rows.T), sparse.eye_array(len(rows), format="csr"))
