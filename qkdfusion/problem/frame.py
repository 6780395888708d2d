"""How the solver's variable ω stands for the user's state σ.

σ is block diagonal on *components*: sets of the user's own levels. Inside each, a unitary turns it into *copies*: equal
blocks, which share the weight of one block of ω. A column of the unitary that lies outside a face belongs to no copy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qkdfusion.support.layout import Layout, joined
from qkdfusion.support.linalg import Array
from qkdfusion.support.memo import Structure, remembered


@dataclass(frozen=True, eq=False)
class Window:
    """Square parts of the turned σ: a stack with the entries ω[sources]·shares. A share of zero marks a gap."""

    sources: Array
    shares: Array

    def read(self, flat: Array) -> Array:
        return flat[self.sources] * self.shares

    def adjoint(self, stack: Array, entries: int) -> Array:
        weighted, sources = (stack * self.shares).ravel(), self.sources.ravel()
        total = np.bincount(sources, weighted.real, entries)
        return total + 1j * np.bincount(sources, weighted.imag, entries) if stack.dtype.kind == "c" else total


@dataclass(frozen=True, eq=False)
class Frame(Structure):
    given: Layout  # Of σ.
    outer: Layout  # Of the components.
    inner: Layout  # Of ω.
    order: Array  # The user's level at each level of `outer`.
    basis: Array | None  # The unitary, on `outer`; None for the identity.
    level: Array  # For each column: its level of ω, or −1 outside the face.
    copy: Array  # For each column: a label of its copy.

    @staticmethod
    @remembered
    def plain(layout: Layout) -> "Frame":
        levels = np.arange(layout.dimension)
        return Frame(layout, layout, layout, levels, None, levels, layout.block_of)

    @staticmethod
    def of_components(given: Layout, labels: Array) -> "Frame":
        outer, order = Layout.of_labels(labels)
        return replace(Frame.plain(outer), given=given, order=order)

    @property
    def is_small(self) -> bool:
        return self.given.is_small

    @property
    def is_plain(self) -> bool:
        """Whether ω is σ itself."""
        return self.inner is self.given

    @cached_property
    def multiplicities(self) -> Array:
        """For each level of ω."""
        return np.bincount(self.level[self.level >= 0], minlength=self.inner.dimension)

    def window(self, columns: Array) -> Window:
        """For a stack of lists of columns."""
        level, copy = self.level[columns], self.copy[columns]
        is_inside, level = level >= 0, np.maximum(level, 0)
        is_filled = (copy[:, :, None] == copy[:, None, :]) & is_inside[:, :, None] & is_inside[:, None, :]
        sources = self.inner.entry(level[:, :, None], level[:, None, :]) * is_filled
        return Window(sources, is_filled / self.multiplicities[level][:, :, None])

    @cached_property
    def whole_window(self) -> Window:
        """All of the turned σ, flat on `outer`."""
        windows = [self.window(columns) for columns in self.outer.by_group(np.arange(self.outer.dimension))]
        return Window(joined(w.sources for w in windows), joined(w.shares for w in windows))

    @cached_property
    def entries(self) -> Array:
        """Where each entry of `outer` stands in `given`."""
        return self.given.entry(self.order[self.outer.rows], self.order[self.outer.columns])

    def turned(self, flat: Array) -> Array:
        return flat if self.basis is None else self.outer.into(self.basis, flat)

    def unturned(self, flat: Array) -> Array:
        return flat if self.basis is None else self.outer.out_of(self.basis, flat)

    def scattered(self, flat: Array) -> Array:
        """From `outer` to `given`."""
        if self.outer is self.given:
            return flat
        whole = np.zeros(self.given.entries, flat.dtype)
        whole[self.entries] = flat
        return whole

    def gathered(self, matrix: Array) -> Array:
        """From `given` to `outer`: the entries between components are left out."""
        return matrix.reshape(-1) if self.outer is self.given else matrix.reshape(-1)[self.entries]

    def lifted(self, state: Array) -> Array:
        """σ, flat on `given`."""
        return state if self.is_plain else self.scattered(self.unturned(self.whole_window.read(state)))

    def lifted_spectrum(self, basis: Array, eigenvalues: Array) -> tuple[Array, Array]:
        """σ's eigenvectors and eigenvalues from ω's, so that small ones keep their digits. There must be no face."""
        vectors = basis[self.whole_window.sources] * (self.whole_window.shares > 0)
        values = np.empty(self.given.dimension)
        values[self.order] = (eigenvalues / self.multiplicities)[self.level]
        return self.scattered(vectors if self.basis is None else self.outer.product(self.basis, vectors)), values

    def on_face(self, rotation: Array, is_kept: Array) -> tuple["Frame", Array]:
        """The frame for ω = U ω' U†, with ω' on the kept columns of U; and those columns in the new order."""
        kept = np.flatnonzero(is_kept)
        inner, order = Layout.of_labels(self.inner.block_of[kept])
        renamed = np.full(self.inner.dimension + 1, -1)  # The last entry serves the level −1.
        renamed[kept[order]] = np.arange(len(kept))
        turn = rotation[self.whole_window.sources] * (self.whole_window.shares > 0)
        turn[self.outer.on_diagonal[self.level < 0]] = 1
        basis = turn if self.basis is None else self.outer.product(self.basis, turn)
        return replace(self, inner=inner, basis=basis, level=renamed[self.level]), kept[order]
