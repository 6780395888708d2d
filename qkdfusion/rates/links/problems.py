"""The problem behind a link's asymptotic rate, from exact probabilities or from counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse

from qkdfusion.errors import InputError
from qkdfusion.problem.blocks import Block
from qkdfusion.problem.operators import selection
from qkdfusion.problem.problem import Problem
from qkdfusion.protocols.links.events import Classes, checked_table, classes_of, key_cost
from qkdfusion.protocols.links.link import Link, key_cells, sending_probabilities
from qkdfusion.protocols.links.replacement import Replacement, replacement_of
from qkdfusion.rates.announcements import KeyPart, key_arguments
from qkdfusion.statistics import gaussian
from qkdfusion.statistics.counts import check_counts
from qkdfusion.statistics.intervals import clopper_pearson
from qkdfusion.statistics.regions import Region, Request
from qkdfusion.support.linalg import Array

_UNLIKELY = 1e-9  # Counts that the stated probabilities of sending give less often than this were not sent so.
_GAUSSIAN_COUNTS = 100  # With fewer, a count's skew, and the error of its estimated variance, exceed a tenth.


@dataclass(frozen=True, eq=False)
class LinkProblem:
    """H(A|E) of `problem` and `h_ab` are both in bits per pulse sent."""

    problem: Problem
    h_ab: float
    region: Region | None
    warnings: list[str]


def link_problem(link: Link, data: ArrayLike, request: Request) -> LinkProblem:
    (table, are_counts), classes = checked_table(link, data), classes_of(link)
    if are_counts:
        return _from_counts(link, classes, table, request)
    probabilities = classes.probabilities(table)
    rows = np.flatnonzero(~_is_likeliest(classes, probabilities))
    replacement = _replacement(link, classes, rows)
    problem = _problem(replacement, values=np.concatenate([probabilities.ravel()[rows], replacement.fixed]))
    warnings = [] if request.is_default else ["Exact probabilities have no region, so those options were not used."]
    return LinkProblem(problem, key_cost(link, table), None, warnings)


def _is_likeliest(classes: Classes, amounts: Array) -> Array:
    """The others fix it. At high loss it is "no click", whose rounding would drown them."""
    likeliest = np.where(classes.membership > 0, amounts[:, None, :], -1).argmax(axis=2)
    return (likeliest[:, :, None] == np.arange(len(classes))).any(axis=1)


def _replacement(link: Link, classes: Classes, rows: Array) -> Replacement:
    return replacement_of(link, classes, selection(rows, link.shape[0] * len(classes)), sending_probabilities(link)[0])


def _problem(replacement: Replacement, **data: Any) -> Problem:
    blocks = []
    for index, operators in enumerate(replacement.blocks):
        parts = [KeyPart(0, index, elements) for block, elements in replacement.keys if block == index]
        blocks.append(Block(operators, **key_arguments(parts, [1.0] * len(parts), operators.shape[1])))
    return Problem(blocks=blocks, **data)


def _checked_counts(link: Link, classes: Classes, table: Array) -> Array:
    """Pooled counts estimate a class's probability only if its signals and settings came as often as is stated."""
    check_counts(table.ravel(), lambda k: f"The count at {tuple(map(int, np.unravel_index(k, link.shape)))}")
    sent, context = table.sum(axis=3), classes.context[classes.of_cell[:, :, 0]]
    totals = classes.summed(table) @ classes.membership.T
    expected = totals[:, context] * classes.weights
    freedom = np.count_nonzero(expected) - np.count_nonzero(totals)
    deviance = 2 * scipy.special.rel_entr(sent, expected).sum()
    if np.isinf(deviance) or (freedom and scipy.special.chdtrc(freedom, max(deviance, 0)) < _UNLIKELY):
        worst = np.unravel_index(((sent - expected) ** 2 / (expected + 1)).argmax(), sent.shape)
        raise InputError(
            f"(intensity, signal, setting) = {tuple(map(int, worst))} has {sent[worst]:,.0f} rounds, and the link's "
            f"probabilities give about {expected[worst]:,.0f}. Include the rounds with no click, and state the "
            "probabilities that were used; or leave out `pools`."
        )
    return table


def _from_counts(link: Link, classes: Classes, table: Array, request: Request) -> LinkProblem:
    """The region and the bound on H(A|B) may each fail in α/2 of all experiments."""
    if request.kind == "witness" or request.radius == "posterior" or request.keep is not None:
        raise InputError(
            'A link\'s counts take region="intervals", whose rate holds at any count, or the ellipsoid with no '
            "posterior and no `keep`. For the most key from few counts, make a `plan`."
        )
    h_ab = _largest_key_cost(link, _checked_counts(link, classes, table), request.alpha / 2)
    counts = classes.summed(table)
    totals = (counts @ classes.membership.T)[:, classes.context]
    sizes = classes.membership.sum(axis=1)[classes.context]
    # Of two classes, one fixes the other. Among more, the last one's interval can only help.
    is_spare = _is_likeliest(classes, counts) & ((sizes <= 2) | (request.kind == "ellipsoid"))
    if not (kept := (totals > 0) & ~is_spare).any():
        raise InputError("No frequency is left to constrain the channel. Check the counts, and the `pools`.")
    replacement = _replacement(link, classes, np.flatnonzero(kept))
    if request.kind == "intervals":
        ends = clopper_pearson(counts[kept], totals[kept], request.alpha / 2)
        lower, upper = (np.concatenate([end, replacement.fixed]) for end in ends)
        region = Region("intervals", 1 - request.alpha, "clopper-pearson", kept)
        return LinkProblem(_problem(replacement, lower=lower, upper=upper), h_ab, region, [])
    is_given = not isinstance(request.radius, str)
    radius = float(request.radius) if is_given else gaussian.chi2_radius(int(kept.sum()), request.alpha / 2)
    values = np.concatenate([counts[kept] / totals[kept], replacement.fixed])
    covariance, exact = _covariance(classes, counts, kept), np.arange(len(values)) >= kept.sum()
    problem = _problem(replacement, values=values, covariance=covariance, radius=radius, exact=exact)
    region = Region("ellipsoid", 1 - request.alpha, "given" if is_given else "chi2", kept, radius)
    return LinkProblem(problem, h_ab, region, _too_few(counts[kept].min()))


def _largest_key_cost(link: Link, counts: Array, alpha: float) -> float:
    """The cost per pulse grows with the probability of each key event, so their upper ends bound it."""
    makes_key = key_cells(link) >= 0
    totals = np.broadcast_to(counts[0].sum(axis=2, keepdims=True), makes_key.shape)
    if (missing := makes_key & (totals == 0)).any():
        raise InputError(
            f"`data` has no counts for (signal, setting) = {tuple(np.argwhere(missing)[0, :2].tolist())}, which makes "
            "key, so the cost of error correction is unknown. Count a random sample of those rounds too."
        )
    most = np.zeros(link.shape)
    most[0, makes_key] = clopper_pearson(counts[0, makes_key], totals[makes_key], 2 * alpha)[1]  # One tail counts.
    return key_cost(link, most)


def _covariance(classes: Classes, counts: Array, kept: Array) -> sparse.csr_array:
    """Each context at each intensity is one multinomial."""
    places = np.cumsum(kept).reshape(kept.shape) - 1
    covariance = sparse.lil_array((kept.sum(), kept.sum()))
    for intensity, context in np.ndindex(len(counts), len(classes.shares)):
        inside = classes.context == context
        if (use := kept[intensity, inside]).any():
            rows = places[intensity, inside][use]
            covariance[np.ix_(rows, rows)] = gaussian.covariance(counts[intensity, inside][None], use[None]).toarray()
    return covariance.tocsr()


def _too_few(fewest: float) -> list[str]:
    if fewest >= _GAUSSIAN_COUNTS:
        return []
    return [
        f"The ellipsoid's level cannot be trusted, since some event has only {fewest:.0f} counts. "
        'Use region="intervals", which holds at any count.'
    ]
