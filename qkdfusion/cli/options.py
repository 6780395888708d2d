"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(panel: str, metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


PROTOCOL, DATA, REGION, SOLVER, OUTPUT = "Protocol", "Data", "Region from counts", "Solver", "Output"

ProtocolName = Annotated[str, typer.Argument(metavar="PROTOCOL", help="mub, overlap or subspace.")]
Dimension = Annotated[int | None, option(PROTOCOL, "D", "Local dimension; a file sets it if left out.", "-d")]
Subspaces = Annotated[str | None, option(PROTOCOL, "K", "Size of the subspaces, or their sizes: 2,3.", "-k")]
Statistics = Annotated[str, option(PROTOCOL, "KIND", "full, differences or agreement.", "--statistics")]
Settings = Annotated[
    str | None,
    option(PROTOCOL, "LIST", "The measured settings, in the order of the counts: 0,1,3.", "--settings"),
]
Bases = Annotated[Path | None, option(PROTOCOL, "FILE", "Your own unitaries (.npy, .mat).", "--bases")]

Visibility = Annotated[float | None, option(DATA, "V", "An isotropic state, with V from 0 to 1.", "--visibility")]
State = Annotated[Path | None, option(DATA, "FILE", "A density matrix or vector (.npy, .npz, .mat).", "--state")]
CountFile = Annotated[Path | None, option(DATA, "FILE", "Measured counts (.csv, .xlsx, .npy, .mat).", "--counts")]

Region = Annotated[str, option(REGION, "KIND", "ellipsoid, or intervals, which hold at any count.", "--region")]
Confidence = Annotated[float, option(REGION, "LEVEL", "The region's level.", "--confidence")]
Radius = Annotated[str, option(REGION, "CHI", "chi2, posterior, or the radius as a number.", "--radius")]
Prior = Annotated[
    str | None,
    option(REGION, "V,WIDTH", "For the posterior: a Gaussian prior around an isotropic state.", "--prior"),
]
Seed = Annotated[int, option(REGION, "N", "Seed of the random numbers.", "--seed")]

Level = Annotated[str, option(SOLVER, "M", "Gauss-Radau nodes; inf is the entropy itself.", "-m")]
Solver = Annotated[str, option(SOLVER, "NAME", "builtin, mosek, clarabel or scs.", "--solver")]
Form = Annotated[str, option(SOLVER, "FORM", "The conic program: compact or paper.", "--form")]
Reductions = Annotated[str, option(SOLVER, "LIST", "all, none, or some of real,permutation,face.", "--reductions")]
Symmetries = Annotated[
    list[Path] | None, option(SOLVER, "FILE", "A `permutation` and a `unitary` (.npz, .mat).", "--symmetry")
]
PerNode = Annotated[bool, option(SOLVER, " ", "One solve per node: less memory, a lower bound.", "--per-node")]
Tolerance = Annotated[
    float | None, option(SOLVER, "BITS", "Bracket to reach: 1e-7, or 1e-6 for conic solvers.", "--tolerance")
]
RelativeTolerance = Annotated[
    float | None, option(SOLVER, "SHARE", "Bracket as a share of the value.", "--relative-tolerance")
]
TimeLimit = Annotated[float | None, option(SOLVER, "SECONDS", "Then give the best safe bound.", "--time-limit")]
Threads = Annotated[int | None, option(SOLVER, "N", "The most threads to use.", "--threads")]
Verbose = Annotated[bool, option(SOLVER, " ", "Show the solver's log on standard error.", "--verbose")]

Certificate = Annotated[Path | None, option(OUTPUT, "FILE", "Also write a proof for verify (.npz).", "--certificate")]
SaveBases = Annotated[Path | None, option(OUTPUT, "FILE", "Also write the bases in use (.npy, .mat).", "--save-bases")]
MinEntropy = Annotated[bool, option(OUTPUT, " ", "Also give the min-entropy rate.", "--min-entropy")]
Json = Annotated[bool, option(OUTPUT, " ", "Print one JSON object and nothing else.", "--json")]


def output(text: str, *names: str) -> Any:
    return option(OUTPUT, "FILE", text, *(names or ("-o", "--output")))
