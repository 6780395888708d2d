"""Presets that a `Link` describes, and how their lasers are tuned."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from qkdfusion.experiments import free
from qkdfusion.experiments.channel import Channel
from qkdfusion.experiments.interface import Outlook
from qkdfusion.experiments.links import LinkExperiment
from qkdfusion.experiments.presets import tables
from qkdfusion.experiments.presets.base import Preset
from qkdfusion.protocols.link import KeyRounds, Link
from qkdfusion.support.memo import copied

_DB_PER_HALVING = 3.0
_MOST_HALVINGS = 25


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkPreset(Preset, LinkExperiment):
    usual_signal: ClassVar[float] = 0.6  # The strongest intensity at which a search with decoys starts.
    decoy_rounds: ClassVar[float] = 2e3  # With fewer key rounds than this, half of all pulses should be tests.
    has_few_tests_peak: ClassVar[bool] = True

    @property
    @abstractmethod
    def gains_from_tested_key(self) -> bool:
        """Whether errors in the key's own basis say anything about Eve."""

    @property
    def model(self) -> Link:
        """A copy: the preset may be remembered, and the caller may change its arrays."""
        return copied(self.link)

    def key_rounds(self, by_basis: Sequence[KeyRounds], intensities: int) -> list[KeyRounds]:
        """Those of the bases and intensities that the set-up asks for."""
        key = self.stated.key
        if key.bases == key.intensities == "first":
            return [by_basis[0]]
        which = range(intensities if key.intensities == "all" else 1)
        return [
            KeyRounds(own.signals, own.settings, own.outcomes, intensities=which)
            for own in (by_basis if key.bases == "all" else by_basis[:1])
        ]

    def free_intensities(self, means: Sequence[float], outlook: Outlook) -> list[free.FreeParameter]:
        return [free.intensities("source.intensities", means)] if outlook.optimise and means else []

    def searches(self, outlook: Outlook) -> list[free.Search]:
        means, channel = tables.tunable_means(self.stated.source), outlook.channel or Channel()
        has_decoys, may_dim = np.count_nonzero(means) > 1, bool(self.free_intensities(means, outlook))
        if outlook.rounds is None:
            # The user's own, then ever dimmer lasers with weak decoys. With no decoys, the best is about as dim as η.
            halvings = 4 + (0 if has_decoys else int(min(channel.loss / _DB_PER_HALVING, _MOST_HALVINGS)))
            dimmer = [tables.usual_means(means, 0.6 / 2**k, 0.05) for k in range(halvings)] if may_dim else []
            return [self.free_intensities(own, outlook) for own in (means, *dimmer)]
        if not has_decoys:
            dimmer = [tables.usual_means(means, channel.transmittance / 2, 1)] if may_dim else []
            return [self._finite_search(own, free.usual_tests, outlook) for own in (means, *dimmer)]
        # With decoys the length can have two peaks. At one, tests are few, and all errors are blamed on single
        # photons. At the other, there are enough decoys in the test basis to tell whose errors they are.
        many = partial(tables.many_tests, self.decoy_rounds)
        usual = tables.usual_means(means, self.usual_signal, 0.2) if may_dim else means
        first = self._finite_search(means, free.usual_tests if self.has_few_tests_peak else many, outlook)
        second = self._finite_search(usual, many, outlook)
        return [first] if np.array_equal(free.start_of(first), free.start_of(second)) else [first, second]

    def _finite_search(
        self, means: Sequence[float], tests_for: Callable[[float], float], outlook: Outlook
    ) -> free.Search:
        intensities = self.free_intensities(means, outlook)
        start = self.with_values(free.values_at(intensities, free.start_of(intensities)))
        tests = tests_for(outlook.key_rounds(start))
        found = tables.free_choices(self.stated.source, tests)
        if self.stated.key.test_share is None and (self.stated.key.bases == "all" or self.gains_from_tested_key):
            found.insert(1, free.test_share("key.test_share", tests if self.stated.key.bases == "all" else tests**2))
        return [*found, *intensities]

    @property
    def unstated(self) -> list[str]:
        needs_tests = self.stated.key.bases == "all" and self.stated.key.test_share is None
        return tables.unstated_choices(self.stated.source) + (["key.test_share"] if needs_tests else [])

    @property
    def tolerances(self) -> dict[str, Any]:
        return tables.source_tolerances(self.stated.source)

    @property
    def parameters(self) -> dict[str, Any]:
        source = self.stated.source
        key_basis = {} if source.probabilities else {"key_basis": 1.0 if source.key_basis is None else source.key_basis}
        return key_basis | {"test_share": self.test_share} | tables.source_parameters(source)
