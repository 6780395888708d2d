"""The unknowns of one round, positive matrices and numbers, and their assembly into the blocks of one state σ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from qkdfusion.experiments.announcements import KeyPart
from qkdfusion.experiments.rows import Rows
from qkdfusion.problem.operators import Operators
from qkdfusion.support.limits import require_memory
from qkdfusion.support.linalg import Array, real_if_exact

_DENSE_MIXING, _DENSE_NUMBERS = 1e5, 2e4  # Entries. A smaller table is quicker to use than to make sparse.


@dataclass(frozen=True, eq=False)
class _Matrices:
    """The unknowns in `columns` are Σ_b tr(blocks[b][k]·J_b), where the traces of the J_b sum to `trace` at most."""

    columns: slice
    blocks: Sequence[Array | Operators]
    trace: float


class Variables:
    """σ lists all unknowns, divided by the number of `units` that they come to, so that its trace is one.

    A set of matrices counts as one unit. Where some unknowns are only bounded, a spare number takes up the rest.
    """

    def __init__(self) -> None:
        self.units, self._has_spare, self._columns = 0.0, False, 1
        self._matrices: list[_Matrices] = []
        self._numbers: list[Array] = []
        self._fixed: list[tuple[Rows, Array]] = []
        self._keys: list[KeyPart] = []

    def _new(self, count: int) -> Rows:
        self._columns += count
        return Rows.unknowns(self._columns - count, count)

    def matrices(
        self, blocks: Sequence[Array | Operators], keys: Sequence[KeyPart] = (), trace: float = 1.0, units: float = 1.0
    ) -> Rows:
        """New positive matrices J_b. Row k is Σ_b tr(blocks[b][k]·J_b). A table in a block's place is diagonal.

        Each of the `keys` names a kind of key round and one of these blocks. Its elements are per round sent.
        """
        first = sum(len(own.blocks) for own in self._matrices)
        self._keys += [KeyPart(part.announcement, first + part.block, trace * part.elements) for part in keys]
        self._matrices.append(_Matrices(slice(self._columns, self._columns + blocks[0].shape[0]), blocks, trace))
        self.units += units
        return self._new(blocks[0].shape[0])

    def numbers(self, count: int, units: float) -> Rows:
        """New numbers that are not negative, and sum to `units`."""
        self._numbers.append(np.arange(self._columns, self._columns + count))
        self.units += units
        return self._new(count)

    def bounded_numbers(self, count: int, units: float) -> Rows:
        """Likewise, but they sum to at most `units`."""
        self._has_spare = True
        return self.numbers(count, units)

    def fix(self, rows: Rows, values: Array | float = 0.0) -> None:
        self._fixed.append((rows, np.broadcast_to(values, len(rows))))

    def limit(self, rows: Rows, most: Rows, units: float) -> None:
        """rows ≤ most, where the slacks sum to at most `units`."""
        self.fix(rows + self.bounded_numbers(len(rows), units) - most)

    def portion_of(self, caps: Rows, units: float) -> Rows:
        """New numbers between zero and the `caps`, which sum to `units`. Every tolerance is made of these."""
        portion, unused = self.numbers(len(caps), units), self.numbers(len(caps), 0)
        self.fix(portion + unused - caps)
        return portion

    @property
    def fixed(self) -> Array:
        return np.concatenate([np.zeros(0), *(values for _, values in self._fixed)])

    @property
    def _scale(self) -> float:
        return self.units + self._has_spare  # One more unit keeps the spare number above zero.

    def keys(self, announcements: Array, factors: Array) -> list[KeyPart]:
        """The key's parts on σ, with each kind's announcement, and its elements times its factor."""
        return [
            KeyPart(int(announcements[kind]), part.block, self._scale * factors[kind] * part.elements)
            for part in self._keys
            for kind in [part.announcement]
        ]

    def blocks(self, observed: Rows) -> list[Any]:
        """The operators on each block of σ: the `observed` rows, and then the fixed ones."""
        every = Rows.stacked([observed, *(rows for rows, _ in self._fixed)])
        constants, blocks = every.constants, list[Any]()
        every = every.times(self._scale)
        for own in self._matrices:
            blocks += _mixed(own, every.times(own.trace), constants, self._columns)
        columns = np.concatenate([np.zeros(0, int), *self._numbers])
        if len(columns):
            places, width = np.full(self._columns + 1, -1), len(columns) + self._has_spare
            places[columns] = np.arange(len(columns))
            numbers = every.table(places, width, is_dense := len(every) * width <= _DENSE_NUMBERS)
            if constants.any():
                column = constants[:, None] if is_dense else sparse.csr_array(constants[:, None])
                numbers = numbers + column[:, np.zeros(width, int)]
            blocks.append(numbers)
        return blocks


def _mixed(own: _Matrices, rows: Rows, constants: Array, unknowns: int) -> Iterator[Array | Operators]:
    """A constant is a multiple of the identity, since tr σ = 1."""
    width, places = own.columns.stop - own.columns.start, np.full(unknowns, -1)
    places[own.columns] = np.arange(width)
    is_small = len(rows) * width <= _DENSE_MIXING and not any(isinstance(block, Operators) for block in own.blocks)
    mixing = rows.table(places, width, is_small)
    for block in own.blocks:
        if isinstance(block, Operators):
            yield block.mix(mixing, constants)
        elif block.ndim == 2:
            yield mixing @ block + constants[:, None]
        else:
            side = block.shape[1]
            require_memory(64.0 * len(rows) * side**2, "The link", "Use fewer signals or dimensions, or give `pools`.")
            operators = (mixing @ block.reshape(len(block), -1)).reshape(-1, side, side)
            yield real_if_exact(operators + constants[:, None, None] * np.eye(side) if constants.any() else operators)
