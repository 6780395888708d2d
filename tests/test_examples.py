"""The worked examples, and every example in the README and the manual."""

import math
import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest

import qkdfusion as qf
from examples import bb84_entangled, bb84_loss
from tests.cases import binary_entropy, near
from tests.conftest import ROOT

# A block that cannot run here says why in a comment on the line before it.
BLOCK = re.compile(r"(<!-- not run: [^\n]+ -->\n)?```(python|sh)\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(("error", "p_z"), [(0, 0.5), (0.05, 0.5), (0.11, 0.9)])
def test_entanglement_based_bb84(error, p_z):
    bound = qf.conditional_entropy(bb84_entangled.problem(error, p_z), m=math.inf)
    assert 0 <= (p_z**2 + (1 - p_z) ** 2) * (1 - binary_entropy(error)) - bound.lower < 1e-7


@pytest.mark.parametrize("transmittance", [1, 0.1, 1e-4])
@pytest.mark.parametrize(("error", "p_z"), [(0, 0.5), (0.02, 0.5), (0.08, 0.8)])
def test_bb84_with_loss(error, p_z, transmittance):
    bound = qf.conditional_entropy(bb84_loss.problem(error, transmittance, p_z), m=math.inf, relative_tolerance=1e-4)
    expected = transmittance * (p_z**2 + (1 - p_z) ** 2) * (1 - binary_entropy(error))
    assert bound.status == "optimal" and 0 <= 1 - bound.lower / expected < 1e-4


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_bb84_with_loss_in_the_compact_form(solver):
    problem = bb84_loss.problem(0.02, 0.5)
    assert qf.conditional_entropy(problem, 4, solver).lower == near(qf.conditional_entropy(problem, 4).lower)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, cli, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    text, names = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for excuse, language, code in BLOCK.findall(text):
        if language == "python":
            compiled = compile(code, page.name, "exec")
            if not excuse:
                exec(compiled, names)
        elif not excuse:
            for line in code.splitlines():
                command, _, expected = (part.strip() for part in line.partition("# →"))
                program, _, arguments = command.removeprefix("pip install . && ").partition(" ")
                if program == "qkdfusion":
                    assert expected in cli(arguments).out
                else:
                    assert program == "python", line
                    monkeypatch.setattr(sys, "argv", arguments.split())
                    runpy.run_path(str(ROOT / sys.argv[0]), run_name="__main__")


def test_the_papers_figures(cli, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["reproduce_paper.py", "--points", "2"])
    runpy.run_path(str(ROOT / "scripts/reproduce_paper.py"), run_name="__main__")
    assert sorted(file.name for file in Path("figures").iterdir()) == ["mub.png", "overlap.png", "subspace.png"]
