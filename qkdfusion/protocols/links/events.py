"""A link's events, pooled into classes, and its data in those terms."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qkdfusion.errors import InputError
from qkdfusion.protocols.links.link import Link, key_cells, key_values, sending_probabilities
from qkdfusion.support import checks
from qkdfusion.support.linalg import EPSILON, Array


@dataclass(frozen=True, eq=False)
class Classes:
    """Events that are counted together. They are the same at every intensity.

    A context is a set of pairs (signal, setting) that share classes, such as "both chose X". No attack changes its
    probability, so a class's probability is taken within its context.
    """

    of_cell: Array  # The class of each (signal, setting, outcome).
    context: Array  # The context of each class.
    key: Array  # Which key rounds each class belongs to, or −1.
    weights: Array  # The probability of each (signal, setting) within its context.
    shares: Array  # The probability of each context.

    def __len__(self) -> int:
        return len(self.context)

    @property
    def membership(self) -> Array:
        """Ones and zeros, as (contexts, classes)."""
        return (np.arange(len(self.shares))[:, None] == self.context).astype(float)

    def summed(self, table: Array) -> Array:
        """From (intensity, signal, setting, outcome) to (intensity, class)."""
        return np.array([np.bincount(self.of_cell.ravel(), part.ravel(), len(self)) for part in table])

    def probabilities(self, table: Array) -> Array:
        """Of each class within its context, from a table of p(outcome | intensity, signal, setting)."""
        return self.summed(table * self.weights[:, :, None])


def classes_of(link: Link) -> Classes:
    signals, settings, outcomes = link.shape[1:]
    keys = key_cells(link).ravel()
    # A pool that straddles the border of the key rounds is cut there.
    labels = link.pools.ravel() * (len(link.key) + 1) + keys + 1
    _, first_cell, of_cell = np.unique(labels, return_index=True, return_inverse=True)
    pair_of_cell = np.arange(len(of_cell)) // outcomes
    occurs = sparse.csr_array((np.ones(len(of_cell)), (pair_of_cell, of_cell)))
    _, context_of_pair = connected_components(occurs @ occurs.T, directed=False)
    sent = np.outer(link.alice.probabilities, link.choices).ravel()
    shares = np.bincount(context_of_pair, sent)
    weights = np.where(shares[context_of_pair] > 0, sent, 1.0)
    weights /= np.bincount(context_of_pair, weights)[context_of_pair]
    return Classes(
        of_cell.reshape(link.shape[1:]),
        context_of_pair[pair_of_cell[first_cell]],
        keys[first_cell],
        weights.reshape(signals, settings),
        shares,
    )


def checked_table(link: Link, data: ArrayLike) -> tuple[Array, bool]:
    """The data in the link's shape, and whether they are counts. Bob's two axes may come as one."""
    table = checks.numeric(data, "data")
    intensities, signals, settings, outcomes = link.shape
    shapes = [link.shape, (intensities, signals, settings * outcomes)]
    if table.shape not in shapes + [shape[1:] for shape in shapes if intensities == 1] or table.dtype.kind == "c":
        raise InputError(
            f"`data` has shape {table.shape}, and the link needs {link.shape}: probabilities or counts by intensity, "
            "signal, setting and outcome. For a channel, pass link.probabilities(channel)."
        )
    table = table.reshape(link.shape)
    if table.min() < -4 * EPSILON:  # As much as 1 − (the others) can be off.
        raise InputError(f"`data` holds {table.min():.3g}. Probabilities and counts cannot be negative.")
    table = table.clip(0)
    totals = table.sum(axis=3, keepdims=True)
    if np.abs(totals - 1).max() <= checks.ROUNDING:
        return table / totals, False
    if (table != np.floor(table)).any() or totals.max() <= 1:
        where = np.unravel_index(np.abs(totals - 1).argmax(), link.shape[:3])
        raise InputError(
            f"`data` are neither whole counts nor probabilities: for (intensity, signal, setting) = "
            f"{tuple(map(int, where))} they sum to {totals[where].item():.10g}. Include the rounds with no click."
        )
    return table, True


def key_cost(link: Link, table: Array) -> float:
    """H(key | what the other party holds), in bits per pulse sent."""
    joint, total = sending_probabilities(link)[0, :, :, None] * table[0], 0.0
    for rounds in link.key:
        values = key_values(link, rounds)
        by_value = np.array([joint * (values == value) for value in range(values.max() + 1)])
        known = by_value.sum(axis=1) if rounds.bob_values is None else by_value.sum(axis=(2, 3))
        total -= scipy.special.rel_entr(known, known.sum(axis=0)).sum() / math.log(2)
    return float(total)
