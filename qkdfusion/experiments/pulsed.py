"""Experiments in which every pulse is a round. A key round announces only its kind, and every other is disclosed."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from qkdfusion.errors import InputError
from qkdfusion.experiments.announcements import Announcements
from qkdfusion.experiments.classes import Classes
from qkdfusion.experiments.events import Events, joined_by
from qkdfusion.experiments.interface import Experiment
from qkdfusion.experiments.rows import Rows
from qkdfusion.experiments.runs import UNREPORTED, Run, checked_run, spread_over_pools
from qkdfusion.experiments.variables import Variables
from qkdfusion.support import checks
from qkdfusion.support.linalg import EPSILON, Array

if TYPE_CHECKING:
    from qkdfusion.experiments.cases import Case
    from qkdfusion.statistics.regions import Request
    from qkdfusion.support.settings import Settings

_PRIOR_COUNTS = 0.5  # What the guess is worth for each choice, as in Jeffreys' prior.


@dataclass(frozen=True, eq=False, kw_only=True)
class Pulsed(Experiment):
    """A subclass gives the table's `classes`, and their probabilities as functions of Eve's unknowns.

    `pools` has a label for each cell, if a sheet counts the classes more coarsely still.
    """

    pools: Array | None = None

    round_name: ClassVar[str] = "pulse sent"

    @property
    @abstractmethod
    def classes(self) -> Classes:
        """No class may mix kinds of key round, or key rounds with others."""

    @abstractmethod
    def probabilities(self, variables: Variables) -> Rows:
        """Of each class within its context. It adds to `variables` the unknowns, what is fixed of them, and the key."""

    @property
    def events(self) -> Events:
        """Each class. They are built anew each time, since a tolerance adds to their unknowns."""
        variables = Variables()
        return Events(variables, self.probabilities(variables), self.classes.context, self.classes.shares)

    @property
    def is_silent(self) -> Array:
        return np.broadcast_to(np.arange(self.shape[-1]) == self.shape[-1] - 1, self.shape)

    @property
    def is_idle(self) -> Array:
        return self.classes.of_cell < 0

    def for_data(self, data: Any) -> Self:
        if not isinstance(data, Run) or (data.pools is None and not data.key_rounds):
            return self
        self.require_stated()
        return self.pooled(self.run_of(data).pools)

    def pooled(self, pools: Array | None) -> Self:
        if pools is None:
            return self
        counted = self.classes.of_cell >= 0
        pairs = np.unique([self.classes.of_cell[counted], pools[counted]], axis=1)
        is_no_coarser = len(np.unique(pairs[1])) == pairs.shape[1] and UNREPORTED not in pairs[1]
        return self if is_no_coarser else replace(self, pools=pools)

    def grouped(self, is_apart: Array) -> tuple[Events, Array, int | None]:
        """The classes' events, the group that the pools put each in, and the group of all unreported rounds.

        Cells that are `is_apart` are left out of their pools. The last group is that of the idle rounds: −1, unless
        they are pooled with others, and then they are the last event too.
        """
        classes, count = self.classes.of_cell, len(self.classes)
        if self.pools is None:
            return self.events, np.append(np.arange(count), -1), None
        members, pools = np.where(classes < 0, count, classes)[~is_apart], self.pools[~is_apart]
        if has_rest := UNREPORTED in pools[members < count]:
            members, pools = np.append(members, count), np.append(pools, UNREPORTED)
        groups = joined_by(members, pools, count + 1)
        if groups[count] not in groups[:count]:
            return self.events, np.append(groups[:count], -1), None
        return self.events.with_idle(), groups, int(groups[count]) if has_rest else None

    @cached_property
    def announcements(self) -> Announcements:
        if not self.sent.all():
            raise InputError(
                "Some signal, setting or intensity has probability zero, which suits asymptotic rates only. "
                "For a plan, give `probabilities`, `choices` and `intensity_probabilities` above zero."
            )
        kind = self.classes.of_first_cells(self.key_cells.kind)
        events, groups, rest = self.grouped(self.is_withheld & (self.test_share == 0))
        disclosed, making_key, first_key = np.arange(len(events)), np.flatnonzero(kind >= 0), groups.max() + 1
        fractions = np.ones(len(events) + len(making_key))
        fractions[making_key], fractions[len(events) :] = self.test_share, 1 - self.test_share
        targets = np.concatenate([groups[disclosed], first_key + kind[making_key]])
        events = events.regrouped(np.concatenate([disclosed, making_key]), targets, fractions)
        keys = first_key + np.arange(self.key_cells.kinds)
        return events.announced(groups[self.classes.of_cell], keys, 1 - self.test_share, rest, self.sending_error)

    @cached_property
    def observations(self) -> Announcements:
        """Its key is per pulse sent. Even a lone choice is loosened: Eve may know when it is likelier."""
        events, groups, rest = self.grouped(np.zeros(self.shape, bool))
        events, (least, most) = events.regrouped(np.arange(len(events)), groups[: len(events)]), self.sending_error
        if least < most:
            # A table is taken given the choices, whose own frequencies may be off too, unless there is only one.
            events = events.loosened(*((least, most) if self.sent.size == 1 else (least / most, most / least)))
        variables, kinds = events.variables, self.key_cells.kinds
        keys = variables.keys(np.zeros(kinds, int), np.full(kinds, least))
        blocks, cells = variables.blocks(events.rows), groups[self.classes.of_cell]
        return Announcements(blocks, keys, events.context, events.shares, variables.fixed, cells, rest)

    def cases(self, data: Any, request: "Request", m: float, settings: "Settings") -> Iterator["Case"]:
        from qkdfusion.experiments.pulsed_rates import pulsed_case

        yield pulsed_case(self, self.expected(data), request, m, settings)

    def run_of(self, counts: Any) -> Run:
        run = checked_run(self, counts)
        return replace(run, _idle_rounds=0 if run.pools is None or UNREPORTED not in run.pools else None)

    def expected(self, data: Any) -> Array | Run:
        """A first axis of length one may be left out, and the last two may come as one."""
        if isinstance(data, Run):
            return self.run_of(data)
        table, shape = checks.numeric(data, "data"), self.shape
        shapes = [shape, (*shape[:-2], shape[-2] * shape[-1])]
        if table.shape not in shapes + [own[1:] for own in shapes if own[0] == 1] or table.dtype.kind == "c":
            raise InputError(
                f"`data` has shape {table.shape}, and the link needs {shape}: probabilities or counts by "
                f"{', '.join(axis.name for axis in self.axes)}. For a channel, pass link.probabilities(channel)."
            )
        if table.min() < -4 * EPSILON:  # As much as 1 − (the others) can be off.
            raise InputError(f"`data` holds {table.min():.3g}. Probabilities and counts cannot be negative.")
        table = table.reshape(shape).clip(0)
        totals = self.by_choice(table)
        if np.abs(totals - 1).max() <= checks.ROUNDING:
            return table / totals
        if (table != np.floor(table)).any() or totals.max() <= 1:
            worst = np.abs(totals - 1) == np.abs(totals - 1).max()
            raise InputError(
                f"`data` are neither whole counts nor probabilities: for {self.first_place(worst)} they sum to "
                f"{totals[worst][0]:.10g}. Include the rounds with no click."
            )
        return self.run_of(table)

    def smoothed(self, run: Run) -> tuple[Array, Array]:
        """An honest model, if there is one, shares out the pools and the key rounds that come without outcomes."""
        from qkdfusion.experiments.honest import fitted_channel

        guess = self.honest(fitted_channel(self, run)) if self.channel_grid else np.ones(self.shape)
        guess = guess + EPSILON * (self.classes.of_cell >= 0)
        guess, kind = guess / self.by_choice(guess), self.key_cells.kind
        withheld = np.where(self.is_withheld & bool(run.key_rounds), self.test_share or EPSILON, 1.0)
        counts = spread_over_pools(run, withheld * self.sent * guess)
        if run.key_rounds and len(run.key_rounds) == self.key_cells.kinds and not self.is_withheld[counts > 0].any():
            likely = self.sent * guess
            counts += np.where(kind >= 0, likely * (run.key_rounds / self.key_cells.totals(likely))[kind], 0)
        elif run.key_rounds:  # The tests stand for all key rounds.
            counts[kind >= 0] *= 1 + sum(run.key_rounds) / max(counts[kind >= 0].sum(), 1)
        if (empty := (self.by_choice(counts) == 0) & (self.by_choice(self.classes.of_cell >= 0) > 0)).any():
            raise InputError(
                f"`data` has no counts for {self.first_place(empty)}, so the plan cannot tell what to expect there. "
                "Calibrate for longer, or give probabilities."
            )
        return (counts + _PRIOR_COUNTS * guess) / (self.by_choice(counts) + _PRIOR_COUNTS), counts
