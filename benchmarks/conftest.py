"""Collects the timings, and prints them as the tables of docs/performance.md."""

import math
import statistics

import pytest

from benchmarks.cases import KRAUS, MAIN

SECONDS, NOTES = {}, {}


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run QICS on DMCV_20, which takes very long")


@pytest.fixture
def measure(benchmark):
    """Time a call, and file its best time under a row and a column."""

    def run(row, column, call, rounds=1, warm_up=0):
        result = benchmark.pedantic(call, rounds=rounds, warmup_rounds=warm_up)
        SECONDS[row, column] = min(SECONDS.get((row, column), math.inf), benchmark.stats.stats.min)
        return result

    return run


def cell(row, column, peer=None):
    if (row, column) not in SECONDS:
        return "not run"
    ratio = f" ({SECONDS[peer] / SECONDS[row, column]:.0f}×)" if peer in SECONDS else ""
    return f"{SECONDS[row, column]:.3g} s{ratio}" + NOTES.get((row, column), "")


def pytest_terminal_summary(terminalreporter):
    def table(header, rows):
        for line in (header, ["---"] * len(header), *rows):
            terminalreporter.write_line("| " + " | ".join(line) + " |")
        terminalreporter.write_line("")

    levels = ("m = ∞", "m = 8")
    rows = [[row, cell(row, "QICS"), *(cell(row, m, (row, "QICS")) for m in levels)] for row in MAIN + KRAUS]
    if all((row, column) in SECONDS for row in MAIN for column in ("QICS", *levels)):
        means = [statistics.geometric_mean(SECONDS[row, "QICS"] / SECONDS[row, m] for row in MAIN) for m in levels]
        rows.insert(len(MAIN), ["geometric mean of these five", "", *(f"{mean:.0f}×" for mean in means)])
    table(["problem", "QICS", *levels], rows)

    peer, forms = ("CVXPY's compilation", "paper"), ("paper", "compact")
    steps = (peer[0], "assembly", "arrays to a Fusion model", "MOSEK's optimizer")
    rows = [
        [step, *(cell(step, form, None if step in (steps[0], steps[-1]) else peer) for form in forms)] for step in steps
    ]
    table(["generic MUB, d = 8, m = 8", "paper's form", "compact form"], rows)

    threads = ("one thread", "two threads")
    names = dict.fromkeys(row for row, column in SECONDS if column in threads)
    table(["work", *threads], [[row, *(cell(row, column) for column in threads)] for row in names])
    table(["work", "time"], [[row, cell(row, column)] for row, column in SECONDS if column == "time"])
