"""Linear functions of a round's unknowns. A tuner builds so many that SciPy's tables would be too slow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from qkdfusion.support.linalg import Array
from qkdfusion.support.memo import remembered


@dataclass(frozen=True, eq=False)
class Rows:
    """Term k adds factors[k] times the unknown columns[k] to the row rows[k]. Unknown 0 is the constant 1."""

    count: int
    rows: Array
    columns: Array
    factors: Array

    @staticmethod
    def unknowns(first: int, count: int) -> "Rows":
        return Rows(count, np.arange(count), np.arange(first, first + count), np.ones(count))

    @staticmethod
    def constant(values: Array) -> "Rows":
        return Rows(len(values), np.arange(len(values)), np.zeros(len(values), int), values)

    @staticmethod
    def stacked(parts: Sequence["Rows"]) -> "Rows":
        ends = np.cumsum([part.count for part in parts]).tolist()
        rows = np.concatenate([part.rows + (end - part.count) for part, end in zip(parts, ends, strict=True)])
        return Rows(
            ends[-1], rows, np.concatenate([p.columns for p in parts]), np.concatenate([p.factors for p in parts])
        )

    def __len__(self) -> int:
        return self.count

    def __add__(self, other: "Rows") -> "Rows":
        pairs = (self.rows, other.rows), (self.columns, other.columns), (self.factors, other.factors)
        return Rows(self.count, *map(np.concatenate, pairs))

    def __sub__(self, other: "Rows") -> "Rows":
        return self + other.times(-1.0)

    def __getitem__(self, index: Array | slice) -> "Rows":
        sources = np.arange(self.count)[index]
        return self.gathered(np.arange(len(sources)), sources, np.ones(len(sources)), len(sources))

    def times(self, factors: Array | float) -> "Rows":
        """One factor, or one for each row."""
        own = factors[self.rows] if isinstance(factors, np.ndarray) else factors
        return Rows(self.count, self.rows, self.columns, self.factors * own)

    def summed(self, labels: Array, count: int) -> "Rows":
        """The sum of the rows with each label."""
        return Rows(count, labels[self.rows], self.columns, self.factors)

    def mixed(self, matrix: Array) -> "Rows":
        targets, sources = np.nonzero(matrix)
        return self.gathered(targets, sources, matrix[targets, sources], len(matrix))

    def gathered(self, targets: Array, sources: Array, weights: Array, count: int) -> "Rows":
        """`count` new rows, of which each of `targets` gets its weight times its source."""
        taken, terms = _terms_of(self.rows, self.count, sources, weights != 0)
        return Rows(count, targets.repeat(taken), self.columns[terms], self.factors[terms] * weights.repeat(taken))

    def table(self, places: Array, width: int, is_dense: bool) -> Any:
        """The factors as (rows, places), of the unknowns that have a place, which is otherwise −1."""
        inside = places[self.columns] >= 0
        rows, columns, factors = self.rows[inside], places[self.columns[inside]], self.factors[inside]
        if is_dense:
            return np.bincount(rows * width + columns, factors, self.count * width).reshape(self.count, width) * 1.0
        found = sparse.csr_array((factors, (rows, columns)), (self.count, width))
        found.eliminate_zeros()
        return found

    @property
    def constants(self) -> Array:
        return np.bincount(self.rows, self.factors * (self.columns == 0), self.count)


@remembered
def _terms_of(rows: Array, count: int, sources: Array, is_wanted: Array) -> tuple[Array, Array]:
    """How many terms each source brings, and those terms."""
    sizes = np.bincount(rows, minlength=count)
    taken = sizes[sources] * is_wanted
    first = (np.cumsum(sizes) - sizes)[sources] - (np.cumsum(taken) - taken)
    return taken, np.argsort(rows, kind="stable")[first.repeat(taken) + np.arange(taken.sum())]
