"""Events whose probabilities are functions of the unknowns: how they are counted together, and loosened."""

from dataclasses import dataclass, replace

import numpy as np

from qkdfusion.experiments.announcements import Announcements, KeyPart
from qkdfusion.experiments.rows import Rows
from qkdfusion.experiments.variables import Variables
from qkdfusion.support.linalg import Array
from qkdfusion.support.memo import remembered

NO_SHARE = 1e-13  # What the shares lack of one may be rounding.


@remembered
def joined_by(left: Array, right: Array, count: int) -> Array:
    """Number the `count` items so that two get one number if pairs (left[k], right[k]) lead from one to the other.

    `left` holds items, and `right` anything else. The numbers are in the order of their first items.
    """
    label, others = np.arange(count), np.unique(right, return_inverse=True)[1].ravel()
    while True:
        lowest = np.full(others.max(initial=0) + 1, count)
        np.minimum.at(lowest, others, label[left])
        lowered = label.copy()
        np.minimum.at(lowered, left, lowest[others])
        if np.array_equal(lowered, label):
            return np.unique(label, return_inverse=True)[1]
        label = lowered[lowered]


@dataclass(frozen=True, eq=False)
class Events:
    """Event c has the probability shares[context[c]]·rows[c]. Rounds in no context are idle."""

    variables: Variables
    rows: Rows
    context: Array
    shares: Array

    def __len__(self) -> int:
        return len(self.context)

    @staticmethod
    def of(announcements: Announcements) -> "Events":
        """For announcements on a state of which nothing is fixed."""
        variables, kinds = Variables(), announcements.making_key.tolist()
        keys = [
            KeyPart(
                kinds.index(part.announcement), part.block, announcements.share_of[part.announcement] * part.elements
            )
            for part in announcements.keys
        ]
        return Events(
            variables, variables.matrices(announcements.blocks, keys), announcements.context, announcements.shares
        )

    def with_idle(self) -> "Events":
        """The idle rounds as one more event, in a context of their own."""
        rows, idle = Rows.stacked([self.rows, Rows.constant(np.ones(1))]), 1 - self.shares.sum()
        context, shares = np.append(self.context, len(self.shares)), np.append(self.shares, idle * (idle > NO_SHARE))
        return replace(self, rows=rows, context=context, shares=shares)

    def regrouped(self, sources: Array, targets: Array, fractions: Array | float = 1.0) -> "Events":
        """New events: each of `targets` takes its fraction of the rounds of its source. Contexts that mix unite."""
        count, joined = targets.max() + 1, joined_by(self.context[sources], targets, len(self.shares))
        shares, own = np.bincount(joined, self.shares), self.context[sources]
        # A context that is never chosen stays alone, and keeps its probabilities.
        weights = np.divide(self.shares, shares[joined], out=np.ones(len(joined)), where=shares[joined] > 0)
        context = np.zeros(count, int)
        context[targets] = joined[own]
        return replace(
            self,
            rows=self.rows.gathered(targets, sources, fractions * weights[own], count),
            context=context,
            shares=shares,
        )

    def in_one_context(self) -> "Events":
        """For shares that are not exact. They must sum to one."""
        rows = self.rows.times(self.shares[self.context])
        return replace(self, rows=rows, context=np.zeros(len(self), int), shares=np.ones(1))

    def loosened(self, least: float, most: float) -> "Events":
        """Each probability may lie anywhere between these multiples of its own, if each context's sum to one."""
        portion = self.variables.portion_of(self.rows, len(self.shares))
        self.variables.fix(portion.summed(self.context, len(self.shares)), (1 - least) / (most - least))
        return replace(self, rows=self.rows.times(least) + portion.times(most - least))

    def announced(
        self, cells: Array, keys: Array, kept: float, rest: int | None, error: tuple[float, float]
    ) -> Announcements:
        """These events as a plan's announcements.

        Args:
            keys: the event of each kind of key round.
            kept: the share of the key rounds that is not disclosed.
            rest: the event that holds all rounds not otherwise counted. With an `error`, it takes the idle ones too.
            error: the least and the greatest multiple of its stated probability with which a choice may be made.
        """
        events = self
        if error != (1, 1):
            if 1 - self.shares.sum() > NO_SHARE:
                rest = len(self) if rest is None else rest
                events = self.with_idle().regrouped(np.arange(len(self) + 1), np.append(np.arange(len(self)), rest))
                cells = np.where(cells < 0, rest, cells)
            events = events.in_one_context().loosened(*error)
        parts = self.variables.keys(keys, kept * error[0] / events.shares[events.context[keys]])
        blocks = self.variables.blocks(events.rows)
        return Announcements(blocks, parts, events.context, events.shares, self.variables.fixed, cells, rest)
