"""Safe lower bounds on quantum key distribution rates, from the Gauss-Radau SDP of arXiv:2211.05725."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from qkdfusion.certificate.verify import Proof, verify_certificate
    from qkdfusion.certificate.write import write_certificate
    from qkdfusion.conic.program import Program
    from qkdfusion.entropy import Bound, assemble, conditional_entropy, strict_feasibility
    from qkdfusion.errors import (
        CertificateError,
        InfeasibleError,
        InputError,
        LimitError,
        QkdFusionError,
        SolverError,
    )
    from qkdfusion.files.bases import read_bases, write_bases
    from qkdfusion.files.counts import read_counts, write_counts
    from qkdfusion.files.problems import read_problem, write_problem
    from qkdfusion.guessing import guessing_probability
    from qkdfusion.operators import rank_one_operators
    from qkdfusion.problem import Problem
    from qkdfusion.products import product_operators
    from qkdfusion.protocols.closed_forms import subspace_rate, tomographic_rate
    from qkdfusion.protocols.protocol import Protocol, from_povms, mub, overlap
    from qkdfusion.protocols.states import isotropic
    from qkdfusion.protocols.subspaces import subspace
    from qkdfusion.rate import Rate, key_rate
    from qkdfusion.settings import Progress
    from qkdfusion.solvers.fusion import fusion_model
    from qkdfusion.statistics.counts import Counts, simulate_counts
    from qkdfusion.sweeps.plot import plot_sweep
    from qkdfusion.sweeps.run import sweep
    from qkdfusion.sweeps.table import SweepRow, read_sweep

# Each name loads on first use, so that importing the package pulls in no heavy library.
_MODULES = {
    "certificate.verify": "Proof verify_certificate",
    "certificate.write": "write_certificate",
    "conic.program": "Program",
    "entropy": "Bound assemble conditional_entropy strict_feasibility",
    "errors": "CertificateError InfeasibleError InputError LimitError QkdFusionError SolverError",
    "files.bases": "read_bases write_bases",
    "files.counts": "read_counts write_counts",
    "files.problems": "read_problem write_problem",
    "guessing": "guessing_probability",
    "operators": "rank_one_operators",
    "problem": "Problem",
    "products": "product_operators",
    "protocols.closed_forms": "subspace_rate tomographic_rate",
    "protocols.protocol": "Protocol from_povms mub overlap",
    "protocols.states": "isotropic",
    "protocols.subspaces": "subspace",
    "rate": "Rate key_rate",
    "settings": "Progress",
    "solvers.fusion": "fusion_model",
    "statistics.counts": "Counts simulate_counts",
    "sweeps.plot": "plot_sweep",
    "sweeps.run": "sweep",
    "sweeps.table": "SweepRow read_sweep",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [
    "Bound",
    "CertificateError",
    "Counts",
    "InfeasibleError",
    "InputError",
    "LimitError",
    "Problem",
    "Program",
    "Progress",
    "Proof",
    "Protocol",
    "QkdFusionError",
    "Rate",
    "SolverError",
    "SweepRow",
    "assemble",
    "conditional_entropy",
    "from_povms",
    "fusion_model",
    "guessing_probability",
    "isotropic",
    "key_rate",
    "mub",
    "overlap",
    "plot_sweep",
    "product_operators",
    "rank_one_operators",
    "read_bases",
    "read_counts",
    "read_problem",
    "read_sweep",
    "simulate_counts",
    "strict_feasibility",
    "subspace",
    "subspace_rate",
    "sweep",
    "tomographic_rate",
    "verify_certificate",
    "write_bases",
    "write_certificate",
    "write_counts",
    "write_problem",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qkdfusion' has no attribute {name!r}")
    return getattr(import_module(f"qkdfusion.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
