"""Block-diagonal matrices, held flat: block after block, each row by row.

Sums and entrywise products then need no care. Neighbouring blocks of one side form a group, which is handled as one
stack. A dense matrix is the case of a single block.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from qkdfusion.support.linalg import Array, dagger, hermitian_part, is_single
from qkdfusion.support.memo import LARGEST_BYTES, Structure


class Layout(Structure):
    """`groups` lists (count, side). A level is one row of the whole matrix."""

    def __init__(self, groups: Iterable[tuple[int, int]]) -> None:
        self.groups = tuple((int(count), int(side)) for count, side in groups)
        self.shapes = [(count, side, side) for count, side in self.groups]
        self.entry_slices = _consecutive(count * side * side for count, side in self.groups)
        self.level_slices = _consecutive(count * side for count, side in self.groups)
        self.entries, self.dimension = self.entry_slices[-1].stop, self.level_slices[-1].stop
        self.largest_side = max(side for _, side in self.groups)
        self.is_whole = len(self.groups) == 1 and self.groups[0][0] == 1

    @staticmethod
    @lru_cache(maxsize=8)
    def whole(side: int) -> "Layout":
        return Layout([(1, side)])

    @staticmethod
    def of_labels(labels: Array) -> tuple["Layout", Array]:
        """One block for each label, with equal sides together; and the levels in that order."""
        sides = np.bincount(labels)[labels]
        order = np.lexsort((labels, sides))
        totals = np.bincount(sides)
        return Layout((totals[side] // side, side) for side in np.flatnonzero(totals).tolist()), order

    @property
    def is_small(self) -> bool:
        return 64 * self.entries <= LARGEST_BYTES  # It and its users hold several tables of its entries.

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Layout, (self.groups,)

    @cached_property
    def sides(self) -> Array:
        return np.repeat([side for _, side in self.groups], [count for count, _ in self.groups])

    @cached_property
    def block_of(self) -> Array:
        """Each level's block."""
        return np.repeat(np.arange(len(self.sides)), self.sides)

    @cached_property
    def first_levels(self) -> Array:
        return np.cumsum(self.sides) - self.sides

    @cached_property
    def _row_starts(self) -> Array:
        lengths = self.sides[self.block_of]
        return np.cumsum(lengths) - lengths

    @cached_property
    def rows(self) -> Array:
        """Each entry's row."""
        return np.repeat(np.arange(self.dimension), self.sides[self.block_of])

    @cached_property
    def columns(self) -> Array:
        return np.arange(self.entries) - (self._row_starts - self.first_levels[self.block_of])[self.rows]

    @cached_property
    def on_diagonal(self) -> Array:
        return self.entry(np.arange(self.dimension), np.arange(self.dimension))

    def entry(self, rows: Array, columns: Array) -> Array:
        """Where these entries are held. Each pair of levels must share a block."""
        return self._row_starts[rows] + (columns - self.first_levels[self.block_of[columns]])

    def stacks(self, flat: Array) -> list[Array]:
        """A view of each group, as (count, side, side)."""
        flat = flat.reshape(-1)
        return [flat[where].reshape(shape) for where, shape in zip(self.entry_slices, self.shapes, strict=True)]

    def by_group(self, values: Array) -> list[Array]:
        """A number for each level, as (count, side) for each group."""
        return [values[where].reshape(group) for where, group in zip(self.level_slices, self.groups, strict=True)]

    def blocks(self, flat: Array) -> list[Array]:
        return [block for stack in self.stacks(flat) for block in stack]

    def each(self, function: Callable[..., Array], *flats: Array) -> Array:
        """A function of stacks, applied group by group."""
        if len(self.shapes) == 1:
            shape = self.shapes[0]
            return function(*[flat.reshape(shape) for flat in flats]).ravel()
        pairs = zip(self.entry_slices, self.shapes, strict=True)
        return np.concatenate([function(*[f[where].reshape(shape) for f in flats]).ravel() for where, shape in pairs])

    def diagonal(self, values: Array | float, dtype: type | np.dtype = float) -> Array:
        flat = np.zeros(self.entries, dtype)
        flat[self.on_diagonal] = values
        return flat

    def identity(self, real: bool = True) -> Array:
        return self.diagonal(1.0, float if real else complex)

    def diagonal_of(self, flat: Array) -> Array:
        return flat.reshape(-1)[self.on_diagonal].real

    def outer(self, left: Array, right: Array) -> Array:
        if self.is_whole:
            return (left[:, None] * right).ravel()
        return left[self.rows] * right[self.columns]

    def row_sums(self, flat: Array) -> Array:
        return np.add.reduceat(flat.reshape(-1), self._row_starts)

    def hermitian(self, flat: Array) -> Array:
        return self.each(hermitian_part, flat)

    def packed_hermitian(self, flat: Array) -> Array:
        """`packed(hermitian(flat))`, in fewer passes."""
        return self.each(_packed_hermitian if flat.dtype.kind == "c" else _symmetric, flat)

    def product(self, left: Array, right: Array) -> Array:
        return self.each(np.matmul, left, right)

    def into(self, basis: Array, flat: Array) -> Array:
        """U† X U."""
        return self.each(lambda u, x: dagger(u) @ x @ u, basis, flat)

    def out_of(self, basis: Array, flat: Array) -> Array:
        """U X U†."""
        return self.each(lambda u, x: u @ x @ dagger(u), basis, flat)

    def from_spectrum(self, basis: Array, values: Array) -> Array:
        return self.each(lambda left, u: left @ dagger(u), basis.reshape(-1) * values[self.columns], basis.reshape(-1))

    def eigenvalues(self, flat: Array) -> Array:
        return self.each(_eigenvalues, flat)

    def spectrum(
        self, flat: Array, method: Callable[[Array], tuple[Array, Array]] | None = None
    ) -> tuple[Array, Array]:
        """The eigenvalues and the eigenvectors."""
        values, vectors = zip(*map(method or _spectrum, self.stacks(flat)), strict=True)
        return joined(values), joined(vectors)

    def unpack(self, packed: Array, real: bool) -> Array:
        """The Hermitian matrix with the coordinates `packed(matrix)`."""
        return self.each(_symmetric if real else _unpacked, packed)

    def as_sparse(self, flat: Array) -> sparse.csr_array:
        starts = np.append(self._row_starts, self.entries)
        return sparse.csr_array((flat.flatten(), self.columns.copy(), starts), (self.dimension,) * 2)


def packed(flat: Array) -> Array:
    """Re H + Im H: real coordinates that keep inner products and entrywise weights."""
    return flat.real + flat.imag if flat.dtype.kind == "c" else flat


def joined(stacks: Iterable[Array]) -> Array:
    flats = [stack.ravel() for stack in stacks]
    return flats[0] if len(flats) == 1 else np.concatenate(flats)


def _eigenvalues(stack: Array) -> Array:
    return stack.real.copy() if stack.shape[-1] == 1 else np.linalg.eigvalsh(stack)


def _spectrum(stack: Array) -> tuple[Array, Array]:
    return (stack.real.copy(), np.ones_like(stack)) if stack.shape[-1] == 1 else np.linalg.eigh(stack)


def _symmetric(square: Array) -> Array:
    return (square + square.swapaxes(1, 2)) * 0.5


def _packed_hermitian(square: Array) -> Array:
    real, imaginary = square.real, square.imag
    return (real + imaginary + (real - imaginary).swapaxes(1, 2)) * 0.5


def _unpacked(square: Array) -> Array:
    half, matrix = square * 0.5, np.empty(square.shape, np.complex64 if is_single(square) else complex)
    np.add(half, half.swapaxes(1, 2), out=matrix.real)
    np.subtract(half, half.swapaxes(1, 2), out=matrix.imag)
    return matrix


def _consecutive(lengths: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=0))]
