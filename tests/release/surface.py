"""What programs can rely on, as plain data.

To record a release, run this at its commit:  python -m tests.release.surface > tests/release/VERSION/surface.json
"""

import dataclasses
import inspect
import json
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import typer.main
from typer.testing import CliRunner

import qkdfusion as qf
from qkdfusion.cli.main import program

EXAMPLES = Path(__file__).parents[2] / "examples"

# In order: later lines read what earlier ones write.
JSON_LINES = [
    "rate mub -d 2 --visibility 0.9 --min-entropy --certificate proof.npz",
    "rate mub --counts counts.csv",
    "rate mub --counts counts.csv --region intervals",
    "rate subspace -d 4 -k 2 --visibility 0.9",
    "export mub -d 2 --visibility 0.9 -o problem.npz",
    "solve problem.npz -m inf",
    "verify proof.npz",
    "sweep mub -d 2 --visibility 0.9 --jobs 1 -o sweep.csv",
]


def parameters(function):
    """[name, kind, default] of each parameter; the default is None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def class_surface(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    members = {name: member for name, member in inspect.getmembers(kind) if not name.startswith("_")}
    surface = {
        "bases": [base.__name__ for base in kind.__mro__[1:]],
        "fields": [field.name for field in fields if not field.name.startswith("_")],
        "properties": [name for name, member in members.items() if isinstance(member, property)],
        "methods": {name: parameters(member) for name, member in members.items() if inspect.isfunction(member)},
    }
    if kind.__name__ in ("Problem", "Counts", "Program", "Progress", "SweepRow"):  # Those that users make.
        surface["parameters"] = parameters(kind)
    return surface


def python_surface():
    rate = qf.key_rate(qf.mub(3), qf.read_counts(EXAMPLES / "counts.csv"), m=2)
    reached = {
        "Part": rate.parts[0],
        "Region": rate.region,
        "Cones": qf.assemble(qf.mub(2).problem(qf.isotropic(2, 0.9)), 1).cones,
        "SubspaceProtocol": qf.subspace(4, 2),
    }
    objects = {name: getattr(qf, name) for name in qf.__all__} | {name: type(value) for name, value in reached.items()}
    return {
        name: class_surface(item) if inspect.isclass(item) else {"parameters": parameters(item)}
        for name, item in objects.items()
    }


def command_surface():
    """For each command: its arguments in order, and each flag's default and whether it is required or a switch."""
    surface = {}
    for name, command in typer.main.get_command(program()).commands.items():
        options = [p for p in command.params if p.param_type_name == "option"]
        surface[name] = {
            "arguments": [p.nargs for p in command.params if p not in options],
            "flags": {flag: [p.default, p.required, bool(p.is_flag)] for p in options for flag in p.opts},
        }
    return surface


def shape_of(value):
    if isinstance(value, dict):
        return {name: shape_of(item) for name, item in value.items()}
    if isinstance(value, list):
        return [shape_of(item) for item in value[:1] if isinstance(item, dict)]
    return "text" if isinstance(value, str) else "number"


def json_surface():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copy(EXAMPLES / "counts.csv", ".")
        results = {line: CliRunner().invoke(program(), [*line.split(), "--json"]) for line in JSON_LINES}
    return {line: shape_of(json.loads(result.stdout)) for line, result in results.items()}


if __name__ == "__main__":
    parts = {"python": python_surface(), "commands": command_surface(), "json": json_surface()}
    lines = [
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for part, entries in parts.items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
