import ast
import subprocess
import sys
from pathlib import Path

import pytest

import qkdfusion as qf

PACKAGE = Path(qf.__file__).parent

# A module may import from its own layer and from those above it in this list.
LAYERS = [
    "errors limits linalg checks jit threads settings quadrature operators products constraints keymap spectra problem",
    "protocols certificate.dual certificate.bound",
    "solvers.builtin",
    "reduction",
    "conic",
    "solvers",
    "statistics",
    "entropy guessing",
    "rate",
    "files",
    "certificate",
    "sweeps",
    "cli __main__",
]


def layer_of(module):
    matches = [
        (len(name), k)
        for k, names in enumerate(LAYERS)
        for name in names.split()
        if f"{module}.".startswith(f"{name}.")
    ]
    return max(matches)[1]


def test_imports_run_one_way():
    for file in (file for file in PACKAGE.rglob("*.py") if file.name != "__init__.py"):
        module = ".".join(file.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("qkdfusion."):
                assert layer_of(node.module.removeprefix("qkdfusion.")) <= layer_of(module), (module, node.module)


def test_every_public_name_loads_and_is_documented():
    manual = (Path(__file__).parent.parent / "docs/python.md").read_text(encoding="utf-8")
    for name in qf.__all__:
        assert getattr(qf, name).__doc__ and f"`{name}" in manual, name
        assert not name.endswith("Error") or issubclass(getattr(qf, name), qf.QkdFusionError)


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import qkdfusion.cli.main", ["numpy", "scipy"]),
        ("qf.key_rate(qf.mub(2), qf.isotropic(2, 0.9))", ["numba", "mosek", "scs", "clarabel", "flint", "matplotlib"]),
        ("import qkdfusion.cli.commands; qf.verify_certificate", ["qkdfusion.solvers", "qkdfusion.reduction", "numba"]),
    ],
)
def test_a_path_loads_only_what_it_needs(code, unwanted):
    script = f"import sys, qkdfusion as qf\n{code}\nprint(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "qkdfusion" in loaded and not set(unwanted) & set(loaded)
