"""Operators on a block-diagonal state."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from qkdfusion.problem.operators import Operators, Rows, signs_of_spectra
from qkdfusion.support.layout import Layout, joined, packed
from qkdfusion.support.linalg import Array, dagger, real_if_exact, squared_modulus

# Sparse products pay from this many entries, with at most this share filled.
_SPARSE_SIZE, _SPARSE_SHARE = 50_000, 0.1


class Stacked(Operators):
    """`parts` has a (rows, entries) table for each group of the layout. Those of 1×1 blocks are real, and may be
    sparse."""

    is_in_blocks = True

    def __init__(self, layout: Layout, parts: list[Rows]) -> None:
        self.layout, self.dimension = layout, layout.dimension
        pairs = zip(parts, layout.groups, strict=True)
        self.parts = [_classical(part) if side == 1 else np.ascontiguousarray(part) for part, (_, side) in pairs]
        self.is_real = all(part.dtype.kind != "c" for part in self.parts)

    @staticmethod
    def from_table(layout: Layout, table: Rows) -> "Stacked":
        """From all entries side by side."""
        parts = [table[:, where] for where in layout.entry_slices]
        pairs = zip(parts, layout.groups, strict=True)
        return Stacked(layout, [part if side == 1 else real_if_exact(dense(part)) for part, (_, side) in pairs])

    def __len__(self) -> int:
        return int(self.parts[0].shape[0])

    def table(self) -> Rows:
        if any(map(sparse.issparse, self.parts)):
            return sparse.hstack([sparse.csr_array(part) for part in self.parts], format="csr")
        return np.hstack(self.parts)

    def tables(self) -> list[Rows]:
        return self.parts

    def _stacks(self) -> Iterator[Array]:
        for part, shape in zip(self.parts, self.layout.shapes, strict=True):
            yield dense(part).reshape(len(self), *shape)

    def expect(self, matrix: Array) -> Array:
        flat, total = matrix.reshape(-1), np.zeros(len(self))
        for part, where in zip(self.parts, self.layout.entry_slices, strict=True):
            if part.dtype.kind == "c":
                total += part.view(float) @ np.ascontiguousarray(flat[where], complex).view(float)
            else:
                total += part @ flat[where].real
        return total

    def combine(self, coefficients: Array) -> Array:
        return joined(coefficients @ part for part in self.parts)

    def mix(self, rows: sparse.csr_array, shifts: Array | None = None) -> Operators:
        parts = [rows @ part for part in self.parts]
        for index, (count, side) in enumerate(self.layout.groups):
            if shifts is not None and side > 1:
                parts[index].reshape(len(shifts), count, side * side)[:, :, :: side + 1] += shifts[:, None, None]
            elif shifts is not None:
                column = sparse.csr_array(shifts[:, None]) if sparse.issparse(parts[index]) else shifts[:, None]
                parts[index] = parts[index] + column[:, np.zeros(count, int)]
        return Stacked(self.layout, parts)

    def turned(self, basis: Array) -> "Stacked":
        """U† E_k U. A 1×1 block has nothing to turn."""
        parts = []
        for part, unitary in zip(self.parts, self.layout.stacks(basis), strict=True):
            count, side, _ = unitary.shape
            if side > 1:
                # With the rows innermost, each block needs two large products in place of many small ones.
                tall = part.reshape(len(self), count, side, side).transpose(1, 2, 0, 3).reshape(count, -1, side)
                both = dagger(unitary) @ (tall @ unitary).reshape(count, side, -1)
                part = both.reshape(count, side, len(self), side).transpose(2, 0, 1, 3).reshape(part.shape)
            parts.append(part)
        return Stacked(self.layout, parts)

    def on_columns(self, rotation: Array, kept: Array, layout: Layout) -> Operators:
        entries = self.layout.entry(kept[layout.rows], kept[layout.columns])
        return Stacked.from_table(layout, self.turned(rotation).table()[:, entries])

    def rows_in(self, basis: Array) -> list[Rows]:
        return [packed(part) for part in self.turned(basis).parts]

    def real_part(self) -> Operators:
        return Stacked(self.layout, [part.real for part in self.parts])

    def matrices(self) -> Array:
        stack = np.zeros(self.shape, float if self.is_real else complex)
        stack[:, self.layout.rows, self.layout.columns] = dense(self.table())
        return stack

    def norms(self, weights: Array | None = None) -> Array:
        return self._norms if weights is None else self._norms_with(self.layout.outer(weights, weights))

    def _norms_with(self, scales: Array) -> Array:
        pairs = zip(self._squares, self.layout.entry_slices, strict=True)
        return np.sqrt(sum(part @ scales[where] for part, where in pairs))

    @cached_property
    def _squares(self) -> list[Rows]:
        return [squared_modulus(part) for part in self.parts]

    @cached_property
    def _norms(self) -> Array:
        return self._norms_with(np.ones(self.layout.entries))

    def loads(self, sizes: Array) -> Array:
        return self.layout.row_sums(joined(sizes @ part for part in self._moduli))

    @cached_property
    def _moduli(self) -> list[Rows]:
        return [abs(part) for part in self.parts]

    def gram(self) -> Array:
        return np.sum([dense(rows @ rows.T) for rows in map(packed, self.parts)], axis=0)

    def signs(self) -> Array:
        spectra = [
            stack[..., 0].real if stack.shape[-1] == 1 else np.linalg.eigvalsh(stack) for stack in self._stacks()
        ]
        values = np.hstack([spectrum.reshape(len(self), spectrum[:1].size) for spectrum in spectra])
        return signs_of_spectra(values, int(self.layout.largest_side))


def dense(table: Rows) -> Array:
    return table.toarray() if sparse.issparse(table) else table


def _classical(part: Rows) -> Rows:
    size = part.shape[0] * part.shape[1]
    filled = part.nnz if sparse.issparse(part) else np.count_nonzero(part)
    if size >= _SPARSE_SIZE and filled <= _SPARSE_SHARE * size:
        return sparse.csr_array(part.real).sorted_indices()
    return np.ascontiguousarray(dense(part).real)
