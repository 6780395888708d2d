"""From the counts of some announcements to a problem whose region holds the true state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from qkdfusion.errors import InputError
from qkdfusion.experiments.announcements import Announcements, keys_by_block, problem_with_keys
from qkdfusion.problem.operators import Operators, selection
from qkdfusion.problem.problem import Problem
from qkdfusion.statistics import gaussian
from qkdfusion.statistics.bets import Bet, half_space
from qkdfusion.statistics.intervals import clopper_pearson
from qkdfusion.statistics.regions import Region, Request
from qkdfusion.statistics.witness import TIME_SHARE, Bettor, splits_of
from qkdfusion.support.linalg import Array
from qkdfusion.support.memo import remembered
from qkdfusion.support.settings import Settings

_GAUSSIAN_COUNTS = 100  # With fewer, a count's skew, and the error of its estimated variance, exceed a tenth.
_LEAST_WORK = 37  # The splits are those for a state whose side is this plus the number of rows: a solve costs as much.
_BITS_PER_TEST = 3.0  # Roughly the spread of what a test's unusual outcome says about the entropy of a key round.


def is_likeliest(seen: Announcements, amounts: Array) -> Array:
    """The others of its context fix it. At high loss it is "no click", whose rounding would drown them."""
    order, found = np.lexsort((-amounts, seen.context)), np.zeros(len(seen), bool)
    found[order] = np.diff(seen.context[order], prepend=-1) > 0
    return found


def problem_on(seen: Announcements, mixing: sparse.csr_array, **data: Any) -> Problem:
    """Its rows are these mixtures of the announcements, and then those that the source fixes."""
    return problem_with_keys(*_mixed_blocks(seen, mixing), in_blocks=len(seen.fixed) > 0, **data)


@remembered
def _mixed_blocks(seen: Announcements, mixing: sparse.csr_array) -> tuple[list[Any], list[dict[str, Any]]]:
    whole = _with_fixed_rows(mixing, len(seen.fixed))

    def mixed(block: Any) -> Any:
        if isinstance(block, Operators):
            return block.mix(whole)
        return (
            whole @ block if block.ndim == 2 else (whole @ block.reshape(len(block), -1)).reshape(-1, *block.shape[1:])
        )

    return list(map(mixed, seen.blocks)), keys_by_block(seen.blocks, seen.keys, np.ones(len(seen)))


@remembered
def _with_fixed_rows(mixing: sparse.csr_array, count: int) -> sparse.csr_array:
    return sparse.block_diag([mixing, sparse.eye_array(count)], format="csr")


def exact_problem(seen: Announcements, probabilities: Array, is_known: Array | bool = True) -> Problem:
    """The announcements whose probability `is_known` have exactly these."""
    rows = np.flatnonzero(is_known & ~is_likeliest(seen, probabilities))
    return problem_on(seen, selection(rows, len(seen)), values=np.concatenate([probabilities[rows], seen.fixed]))


@dataclass(frozen=True, eq=False)
class Counted:
    """The `counts` of what is `seen`. A witness learns from `smoothed(counts)`, or from those of a `calibration`."""

    seen: Announcements
    counts: Array
    smoothed: Callable[[Array], Array] = lambda counts: counts + 0.5
    calibration: Array | None = None

    def region(self, request: Request, alpha: float, m: float, settings: Settings) -> tuple[Problem, Region, list[str]]:
        """It may miss the true state in a share `alpha` of all experiments."""
        if request.kind == "witness":
            return *self._witness(request, alpha, m, settings), []
        seen, counts = self.seen, self.counts
        totals, sizes = np.bincount(seen.context, counts)[seen.context], np.bincount(seen.context)[seen.context]
        # Of two classes, one fixes the other. Among more, the last one's interval can only help.
        is_spare = is_likeliest(seen, counts) & ((sizes <= 2) | (request.kind == "ellipsoid"))
        if not (kept := (totals > 0) & ~is_spare).any():
            raise InputError("No frequency is left to constrain the channel. Check the counts, and the `pools`.")
        mixing = selection(np.flatnonzero(kept), len(seen))
        if request.kind == "intervals":
            lower, upper = (
                np.concatenate([end, seen.fixed]) for end in clopper_pearson(counts[kept], totals[kept], alpha)
            )
            region = Region("intervals", 1 - request.alpha, "clopper-pearson", kept)
            return problem_on(seen, mixing, lower=lower, upper=upper), region, []
        is_given = not isinstance(request.radius, str)
        radius = float(request.radius) if is_given else gaussian.chi2_radius(int(kept.sum()), alpha)
        values = np.concatenate([counts[kept] / totals[kept], seen.fixed])
        exact = np.arange(len(values)) >= kept.sum() if len(seen.fixed) else None
        problem = problem_on(seen, mixing, values=values, covariance=self._covariance(kept), radius=radius, exact=exact)
        region = Region("ellipsoid", 1 - request.alpha, "given" if is_given else "chi2", kept, radius)
        return problem, region, [*_too_few(counts[kept].min())]

    def _covariance(self, kept: Array) -> sparse.csr_array:
        """Each context is one multinomial."""
        contexts = [self.seen.context == own for own in np.unique(self.seen.context[kept])]
        parts = [gaussian.covariance(self.counts[inside][None], kept[inside][None]) for inside in contexts]
        order = np.argsort(np.concatenate([np.flatnonzero(inside & kept) for inside in contexts]))
        return sparse.block_diag(parts, format="csr")[order][:, order]

    def _witness(self, request: Request, alpha: float, m: float, settings: Settings) -> tuple[Problem, Region]:
        """The bets take each context as a table."""
        seen = self.seen
        used = np.flatnonzero((np.bincount(seen.context, self.counts)[seen.context] > 0) & seen.is_possible)
        used = used[np.argsort(seen.context[used], kind="stable")]
        sizes = np.unique(seen.context[used], return_counts=True)[1]
        kept, mixing = np.arange(sizes.max()) < sizes[:, None], selection(used, len(seen))

        def tables(amounts: Array) -> Array:
            padded = np.zeros(kept.shape)
            padded[kept] = amounts[used]
            return padded

        def problem_at(values: Array) -> Problem:
            return problem_on(seen, mixing, values=np.concatenate([values, seen.fixed]))

        bettor = Bettor(problem_at, kept, len(kept), max(len(part.elements) for part in seen.keys), alpha, m, settings)
        splits, plays = [(self.calibration, self.counts)], []
        if self.calibration is None:
            splits = splits_of(
                self.counts, len(seen) + len(seen.fixed) + _LEAST_WORK, np.random.default_rng(request.seed)
            )  # type: ignore[assignment]
        seconds = TIME_SHARE * settings.seconds_left / len(splits)
        for number, (training, test) in enumerate(splits, 1):
            assert training is not None
            model, stage = gaussian.frequencies(tables(self.smoothed(training))), f"witness {number} of {len(splits)}"
            unusual = np.average(1 - model.max(axis=1), weights=tables(training).sum(axis=1) + 1)
            gains = bettor.gains(model, tables(test).sum(axis=1), _BITS_PER_TEST * math.sqrt(unusual), seconds, stage)
            plays.append([Bet(gains, tables(test))])
        found = half_space(plays, alpha)
        # In each context, the likeliest outcome's weight is a constant, whose rounding would drown the others.
        usual = found.normal[np.arange(len(kept)), tables(self.counts).argmax(axis=1)]
        normal = (found.normal - usual[:, None])[kept]
        size = float(np.abs(normal).max()) or 1.0
        lower, upper = np.append((found.threshold - usual.sum()) / size, seen.fixed), np.append(math.inf, seen.fixed)
        problem = problem_on(seen, sparse.csr_array(normal[None] / size) @ mixing, lower=lower, upper=upper)
        if self.calibration is None:
            return problem, Region("witness", 1 - request.alpha, "splits", kept, splits=len(splits))
        return problem, Region("witness", 1 - request.alpha, "calibration", kept)


def _too_few(fewest: float) -> Sequence[str]:
    if fewest >= _GAUSSIAN_COUNTS:
        return []
    return [
        f"The ellipsoid's level cannot be trusted, since some event has only {fewest:.0f} counts. "
        'Use region="intervals" or "witness", which hold at any count.'
    ]
