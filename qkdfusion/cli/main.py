"""The commands' arguments. Each command hands them on to its namesake in `commands`."""

import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer

from qkdfusion import __version__
from qkdfusion.cli import options as o
from qkdfusion.errors import CertificateError, InfeasibleError, InputError, QkdFusionError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_EXIT_CODES = (
    (CertificateError, 1),
    (InputError, 2),
    (MemoryError, 2),
    (InfeasibleError, 3),
    (QkdFusionError, 4),
)


def _run(command: str, arguments: dict[str, Any]) -> None:
    try:
        from qkdfusion.cli import commands

        code = getattr(commands, command)(SimpleNamespace(**arguments))
    except (QkdFusionError, MemoryError) as error:
        message = "Memory ran out. Use a smaller d, or m = inf." if isinstance(error, MemoryError) else error
        print(f"error: {message}", file=sys.stderr)
        code = next(code for kind, code in _EXIT_CODES if isinstance(error, kind))
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        code = 130
    raise typer.Exit(code or 0)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"qkdfusion {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Safe lower bounds on quantum key distribution rates (arXiv:2211.05725)."""


@app.command()
def rate(
    protocol: o.ProtocolName,
    d: o.Dimension = None,
    k: o.Subspaces = None,
    statistics: o.Statistics = "full",
    settings: o.Settings = None,
    bases: o.Bases = None,
    visibility: o.Visibility = None,
    state: o.State = None,
    counts: o.CountFile = None,
    region: o.Region = "ellipsoid",
    confidence: o.Confidence = 0.95,
    radius: o.Radius = "chi2",
    prior: o.Prior = None,
    seed: o.Seed = 0,
    m: o.Level = "8",
    solver: o.Solver = "builtin",
    form: o.Form = "compact",
    reductions: o.Reductions = "all",
    symmetries: o.Symmetries = None,
    per_node: o.PerNode = False,
    tolerance: o.Tolerance = None,
    relative_tolerance: o.RelativeTolerance = None,
    time_limit: o.TimeLimit = None,
    threads: o.Threads = None,
    verbose: o.Verbose = False,
    certificate: o.Certificate = None,
    save_bases: o.SaveBases = None,
    min_entropy: o.MinEntropy = False,
    as_json: o.Json = False,
) -> None:
    """The key rate of a protocol, for a state or for measured counts."""
    _run("rate", locals())


@app.command()
def solve(
    file: Annotated[Path, typer.Argument(metavar="PROBLEM_FILE", help="A problem (.npz, .mat).")],
    m: o.Level = "8",
    solver: o.Solver = "builtin",
    form: o.Form = "compact",
    reductions: o.Reductions = "all",
    symmetries: o.Symmetries = None,
    per_node: o.PerNode = False,
    tolerance: o.Tolerance = None,
    relative_tolerance: o.RelativeTolerance = None,
    time_limit: o.TimeLimit = None,
    threads: o.Threads = None,
    verbose: o.Verbose = False,
    certificate: o.Certificate = None,
    as_json: o.Json = False,
) -> None:
    """The bound on H(A|E) for a problem file."""
    _run("solve", locals())


@app.command()
def export(
    protocol: Annotated[str, typer.Argument(metavar="PROBLEM_FILE|PROTOCOL", help="A problem file, or a protocol.")],
    output: Annotated[Path, o.output("The SDP (.task, .task.gz, .ptf, .cbf), or the problem itself (.npz).")],
    d: o.Dimension = None,
    k: o.Subspaces = None,
    statistics: o.Statistics = "full",
    settings: o.Settings = None,
    bases: o.Bases = None,
    visibility: o.Visibility = None,
    state: o.State = None,
    counts: o.CountFile = None,
    region: o.Region = "ellipsoid",
    confidence: o.Confidence = 0.95,
    radius: o.Radius = "chi2",
    prior: o.Prior = None,
    seed: o.Seed = 0,
    m: o.Level = "8",
    form: o.Form = "compact",
    reductions: o.Reductions = "all",
    symmetries: o.Symmetries = None,
    as_json: o.Json = False,
) -> None:
    """Write the SDP for another solver. Its optimal value is the bound on H(A|E)."""
    _run("export", locals())


@app.command()
def sweep(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="[PROTOCOL] [FILE...]", help="A protocol, alone or with count files; or problem files."),
    ],
    output: Annotated[Path, o.output("The table (.csv). A sweep resumes from what it already holds.")],
    d: Annotated[str | None, o.option(o.PROTOCOL, "D[,D...]", "Local dimensions.", "-d")] = None,
    k: o.Subspaces = None,
    statistics: o.Statistics = "full",
    settings: o.Settings = None,
    bases: o.Bases = None,
    visibility: Annotated[
        str | None,
        o.option(o.DATA, "START:STOP:POINTS", "Isotropic states; or a list: 0.9,0.95.", "--visibility"),
    ] = None,
    region: o.Region = "ellipsoid",
    confidence: o.Confidence = 0.95,
    radius: o.Radius = "chi2",
    seed: o.Seed = 0,
    m: Annotated[str, o.option(o.SOLVER, "M[,M...]", "Levels; inf is the entropy itself.", "-m")] = "8",
    solver: o.Solver = "builtin",
    form: o.Form = "compact",
    reductions: o.Reductions = "all",
    symmetries: o.Symmetries = None,
    per_node: o.PerNode = False,
    tolerance: o.Tolerance = None,
    relative_tolerance: o.RelativeTolerance = None,
    time_limit: o.TimeLimit = None,
    threads: o.Threads = None,
    jobs: Annotated[int | None, o.option("Workers", "N", "Local processes; by default one per core.", "--jobs")] = None,
    scheduler: Annotated[str | None, o.option("Workers", "ADDRESS", "A running Dask scheduler.", "--scheduler")] = None,
    plot: Annotated[Path | None, o.output("Also plot rate against visibility (.png, .svg, .pdf).", "--plot")] = None,
    as_json: o.Json = False,
) -> None:
    """Rates over visibilities, dimensions, levels or files."""
    _run("sweep", locals())


@app.command()
def verify(
    file: Annotated[Path, typer.Argument(metavar="CERTIFICATE", help="A file written by --certificate.")],
    as_json: o.Json = False,
) -> None:
    """Prove a certificate's bound in ball arithmetic."""
    _run("verify", locals())


@app.command()
def simulate(
    protocol: o.ProtocolName,
    output: Annotated[Path, o.output("The counts (.csv, .npy, .mat).")],
    d: o.Dimension = None,
    k: o.Subspaces = None,
    settings: o.Settings = None,
    bases: o.Bases = None,
    visibility: o.Visibility = None,
    state: o.State = None,
    shots: Annotated[int, o.option(o.DATA, "N", "Counts per setting.", "--shots")] = 10_000,
    seed: Annotated[int, o.option(o.DATA, "N", "Seed of the random numbers.", "--seed")] = 0,
) -> None:
    """Write counts simulated from a state."""
    _run("simulate", locals())


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # Messages use a few symbols that old code pages lack.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    app(prog_name="qkdfusion")
