"""The rate of an entanglement-based protocol whose probabilities of the settings have a tolerance.

Eve can send one state when tests are likelier and another when key rounds are. With r = least/most, each table's state
is then between r and 1/r times the mean one, which is the unknown. docs/devices.md has the argument.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qkdfusion.errors import InfeasibleError, InputError
from qkdfusion.experiments.announcements import Announcements
from qkdfusion.experiments.cases import Case
from qkdfusion.experiments.entangled_rates import counts_or_state
from qkdfusion.experiments.events import Events
from qkdfusion.experiments.fit import misfit_text, nearest_state
from qkdfusion.experiments.pulsed_rates import largest_key_cost
from qkdfusion.experiments.regions import Counted, exact_problem
from qkdfusion.experiments.runs import Run
from qkdfusion.statistics.counts import Counts, tables_for
from qkdfusion.statistics.leak import leak_bound
from qkdfusion.statistics.regions import Request
from qkdfusion.support.settings import Settings

if TYPE_CHECKING:
    from qkdfusion.experiments.entangled import Entangled


def _both_in_key_basis(experiment: "Entangled") -> float:
    return experiment.sent[experiment.protocol.settings.index(0)].item()


def _loosened(experiment: "Entangled") -> Announcements:
    """Its key is per key round."""
    exact, (least, most) = experiment.observations, experiment.sending_error
    events = Events.of(exact).loosened(least / most, most / least)
    undisclosed = _both_in_key_basis(experiment) * (1 - experiment.observed_share)
    keys = events.variables.keys(exact.making_key, np.full(len(exact.making_key), least / most / undisclosed))
    return replace(exact, blocks=events.variables.blocks(events.rows), keys=keys, fixed=events.variables.fixed)


def tolerant_case(experiment: "Entangled", data: Any, request: Request, m: float, settings: Settings) -> Case:
    """From counts, the region and the bound on H(A|B) may each fail in α/2 of all experiments."""
    protocol, given, seen = experiment.protocol, counts_or_state(data), _loosened(experiment)
    levels = tuple(range(experiment.d))
    if not isinstance(given, Counts):
        tables = protocol.probabilities(given)
        is_disclosed = np.isin(np.arange(len(seen)), seen.cells)
        problem = exact_problem(seen, seen.summed(tables), is_disclosed)
        return Case(levels, 1.0, float(experiment.key_cells.correction(tables).sum()), problem, None, request.unused())
    if request.radius == "posterior" or request.keep is not None or request.calibration is not None:
        raise InputError("Leave out the posterior, `keep` and `calibration`: they take no `probability_error`.")
    tables, warnings = tables_for(protocol, given)
    counts = seen.summed(tables).astype(float)
    if not (nearest := nearest_state(seen, counts, is_test=True)).fits:
        raise InfeasibleError(f"{misfit_text(experiment, nearest)} Check the counts against the set-up.")
    if experiment.measurements.subspaces:
        h_ab = largest_key_cost(experiment, Run(tables), request.alpha / 2) / _both_in_key_basis(experiment)
    else:
        h_ab = leak_bound(protocol, tables, None, request.alpha / 2, np.random.default_rng(request.seed))
    problem, region, remarks = Counted(seen, counts).region(request, request.alpha / 2, m, settings)
    return Case(levels, 1.0, h_ab, problem, region, [*warnings, *remarks])
