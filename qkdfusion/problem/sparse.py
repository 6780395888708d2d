"""Operators with few entries each, as those of Alice's marginal have."""

from functools import cached_property

import numpy as np
from scipy import sparse

from qkdfusion.problem.operators import Dense, Operators, signs_of_spectra
from qkdfusion.support.layout import Layout
from qkdfusion.support.linalg import Array, dagger, entry_rows, squared_modulus


class Sparse(Operators):
    """`entries` has a row for each operator, which lists it row by row."""

    def __init__(self, entries: sparse.csr_array, side: int) -> None:
        self.entries, self.dimension, self.layout = entries, side, Layout.whole(side)
        self.is_real = entries.dtype.kind != "c"
        self._owners = entry_rows(entries)
        self._rows, self._columns = np.divmod(entries.indices, side)

    @staticmethod
    def from_matrices(stack: Array, filled: Array) -> "Sparse":
        """`filled` lists the entries that are not zero, in the flattened stack."""
        count, side, _ = stack.shape
        starts = np.searchsorted(filled, np.arange(count + 1) * side**2)
        return Sparse(sparse.csr_array((stack.ravel()[filled], filled % side**2, starts), (count, side**2)), side)

    def __len__(self) -> int:
        return int(self.entries.shape[0])

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.entries.T

    def expect(self, matrix: Array) -> Array:
        return (self.entries @ matrix.conj().ravel()).real

    def combine(self, coefficients: Array) -> Array:
        return (self._transposed @ coefficients).reshape(self.dimension, self.dimension)

    def mix(self, rows: sparse.csr_array, shifts: Array | None = None) -> Operators:
        entries = rows @ self.entries
        if shifts is not None:
            entries = entries + sparse.csr_array(shifts[:, None]) @ sparse.csr_array(self.layout.identity()[None])
        return Sparse(entries, self.dimension)

    @cached_property
    def _tall(self) -> sparse.csr_array:
        places = self._owners * self.dimension + self._rows, self._columns
        return sparse.csr_array((self.entries.data, places), (len(self) * self.dimension, self.dimension))

    def compress(self, isometry: Array) -> Operators:
        return Dense(dagger(isometry) @ (self._tall @ isometry).reshape(len(self), *isometry.shape))

    def table(self) -> sparse.csr_array:
        return self.entries

    def real_part(self) -> Operators:
        return Sparse(self.entries.real, self.dimension)

    def matrices(self) -> Array:
        return self.entries.toarray().reshape(self.shape)

    def norms(self, weights: Array | None = None) -> Array:
        scales = 1.0 if weights is None else weights[self._rows] * weights[self._columns]
        return np.sqrt(np.bincount(self._owners, squared_modulus(self.entries.data) * scales, len(self)))

    def loads(self, sizes: Array) -> Array:
        return np.bincount(self._rows, np.abs(self.entries.data) * sizes[self._owners], self.dimension) * 1.0

    def gram(self) -> Array:
        return (self.entries @ self.entries.conj().T).real.toarray()

    def signs(self) -> Array:
        """From each operator on the levels that it touches."""
        codes = self._owners * self.dimension
        touched = np.unique(np.concatenate([codes + self._rows, codes + self._columns]))
        firsts = np.searchsorted(touched, np.arange(len(self) + 1) * self.dimension)
        rows, columns = (
            np.searchsorted(touched, codes + ends) - firsts[self._owners] for ends in (self._rows, self._columns)
        )
        side = np.diff(firsts).max(initial=1)
        stack = np.zeros((len(self), side, side), self.entries.dtype)
        stack[self._owners, rows, columns] = self.entries.data
        return signs_of_spectra(np.linalg.eigvalsh(stack), self.dimension)
