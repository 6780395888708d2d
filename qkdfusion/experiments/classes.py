"""The cells of a table, pooled into classes that are counted together."""

import math
from dataclasses import dataclass

import numpy as np

from qkdfusion.experiments.events import joined_by
from qkdfusion.support.linalg import Array
from qkdfusion.support.memo import remembered


@dataclass(frozen=True, eq=False)
class Classes:
    """A context is a set of choices that share classes, such as "both chose X". No attack changes its probability, so
    a class's probability is taken within its context."""

    of_cell: Array  # The class of each cell, or −1 if its rounds are idle.
    context: Array  # The context of each class.
    weights: Array  # The probability of each cell's choices within their context, in the shape of `sent`.
    shares: Array  # The probability of each context.

    def __len__(self) -> int:
        return len(self.context)

    def summed(self, table: Array) -> Array:
        counted = self.of_cell >= 0
        return np.bincount(self.of_cell[counted], table[counted], len(self))

    def of_first_cells(self, table: Array) -> Array:
        """For each class, what a table has in its first cell."""
        return np.broadcast_to(table, self.of_cell.shape).ravel()[_first_cells(self.of_cell)]

    def repeated(self, shares: Array) -> "Classes":
        """Once for each value of a new first axis, whose contexts have `shares` as (value, context)."""
        copies = np.arange(len(shares))
        return Classes(
            np.add.outer(copies * len(self), self.of_cell),
            np.add.outer(copies * len(self.shares), self.context).ravel(),
            np.broadcast_to(self.weights, (len(shares), *self.weights.shape)),
            shares.ravel(),
        )


@remembered
def _first_cells(of_cell: Array) -> Array:
    labels, first = np.unique(of_cell, return_index=True)
    return first[labels >= 0]


def classes_of(sent: Array, pools: Array) -> Classes:
    """Cells with one label in `pools` are a class, and a negative label is for choices whose rounds are idle."""
    of_cell, context, used, context_of_choice = _numbered(sent.shape, pools)
    chances, weights = sent.ravel()[used], np.zeros(sent.shape)
    shares = np.bincount(context_of_choice, chances)
    relative = np.where(shares[context_of_choice] > 0, chances, 1.0)  # A context that is never chosen mixes evenly.
    weights.flat[used] = relative / np.bincount(context_of_choice, relative)[context_of_choice]
    return Classes(of_cell, context, weights, shares)


@remembered
def _numbered(choices: tuple[int, ...], pools: Array) -> tuple[Array, Array, Array, Array]:
    """Each cell's class and each class's context; and the choices that are not idle, with their contexts."""
    counted, of_cell = pools >= 0, np.full(pools.shape, -1)
    of_cell[counted] = np.unique(pools[counted], return_inverse=True)[1]
    choice = np.broadcast_to(np.arange(math.prod(choices)).reshape(choices), pools.shape)[counted]
    used, choice = np.unique(choice, return_inverse=True)
    context_of_choice, context = joined_by(choice, of_cell[counted], len(used)), np.zeros(of_cell.max() + 1, int)
    context[of_cell[counted]] = context_of_choice[choice]
    return of_cell, context, used, context_of_choice
