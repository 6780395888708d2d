"""A channel that changes with time, as in a satellite's pass. Only the forecast changes, and no proof."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qkdfusion.experiments.channel import Channel
from qkdfusion.experiments.interface import Experiment, Outlook
from qkdfusion.files.profiles import Profile
from qkdfusion.keys.planning import best_choices, best_plan
from qkdfusion.keys.tradeoff import Goal, Plan
from qkdfusion.keys.tuning import tuned
from qkdfusion.support.linalg import Array
from qkdfusion.support.loops import SOLVES_TO_LOAD, repeated_solves
from qkdfusion.support.settings import ProgressCallback

_LEVELS = 16  # A table is nearly linear in the transmittance, so this many levels of it stand for all.
_SHARES = (1.0, 0.85, 0.7, 0.6, 0.5, 0.4, 0.3, 0.22, 0.15, 0.1, 0.05)  # Of the samples, in the windows that are tried.


@dataclass(frozen=True, eq=False)
class Window:
    """The samples `inside` make one block."""

    profile: Profile
    inside: slice
    channel: Channel
    rounds_per_second: float

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.profile.edges[self.inside.start]), float(self.profile.edges[self.inside.stop])

    @property
    def rounds(self) -> int:
        return max(round((self.ends[1] - self.ends[0]) * self.rounds_per_second), 1)

    @cached_property
    def _levels(self) -> list[tuple[float, float]]:
        """The share of the time, and the mean transmittance, of groups of similar samples."""
        seconds, values = np.diff(self.profile.edges)[self.inside], self.profile.transmittances[self.inside]
        groups = np.array_split(np.argsort(values), min(_LEVELS, len(values)))
        return [
            (seconds[own].sum() / seconds.sum(), float(np.average(values[own], weights=seconds[own]))) for own in groups
        ]

    def _at(self, transmittance: float) -> Channel:
        return replace(self.channel, loss=-10 * float(np.log10(transmittance)) if transmittance else np.inf)

    @property
    def mean_channel(self) -> Channel:
        return self._at(sum(share * value for share, value in self._levels))

    def table_of(self, experiment: Experiment) -> Array:
        return np.sum([share * experiment.honest(self._at(value)) for share, value in self._levels], axis=0)


def _brightest(profile: Profile, share: float) -> slice:
    """The stretch of this share of the samples that lets most light through."""
    count = max(round(share * len(profile.transmittances)), 1)
    light = np.concatenate([[0], np.cumsum(profile.transmittances * np.diff(profile.edges))])
    first = int((light[count:] - light[:-count]).argmax())
    return slice(first, first + count)


def best_window(
    experiment: Experiment,
    whole: Window,
    epsilon: float,
    efficiency: float,
    alpha: float | None,
    optimise: bool,
    progress: ProgressCallback | None,
) -> tuple[Window, Plan]:
    """Tune on half of the samples, find the best window for those choices, and tune again."""
    windows = [replace(whole, inside=_brightest(whole.profile, share)) for share in _SHARES]

    def task(window: Window) -> tuple[Outlook, Goal, float, float | None, Callable[..., object] | None]:
        outlook = Outlook(window.rounds, window.table_of, window.mean_channel, optimise)
        return outlook, Goal.checked(window.rounds, epsilon), efficiency, alpha, progress

    def length(window: Window) -> float:
        forecast = chosen.forecast(window.table_of(chosen), efficiency)
        return tuned(lambda _: forecast, [], Goal.checked(window.rounds, epsilon), alpha, progress)[1].length

    with repeated_solves(SOLVES_TO_LOAD):  # Each window takes several.
        chosen, _ = best_choices(experiment, *task(windows[_SHARES.index(0.5)]))
        best = max(windows, key=length)
        return best, best_plan(experiment, *task(best))
