"""Whole processes: start-up, and how time and memory grow."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.cases import published
from benchmarks.conftest import NOTES

# VmHWM starts afresh with the new program; ru_maxrss would carry over the parent's.
SCRIPT = """
import json, re, qkdfusion as qf
from benchmarks.cases import *
result = {call}
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(json.dumps([getattr(result, name, None) for name in ("key_rate", "status")] + [peak]))
"""


def run_process(measure, row, column, call, rounds=1):
    command = [sys.executable, "-c", SCRIPT.format(call=call)]
    output = measure(row, column, lambda: subprocess.check_output(command, cwd=Path(__file__).parents[1]), rounds)
    rate, status, peak = json.loads(output)
    assert status in ("optimal", None)
    NOTES[row, column] = f", {peak / 1e9:.2f} GB" + ("" if rate is None else f", rate {rate:.6f}")


@pytest.mark.parametrize("line", ["--help", "rate mub -d 8 --visibility 0.9"])
def test_start_up(measure, line):
    command = [str(Path(sys.executable).with_name("qkdfusion")), *line.split()]
    assert measure(f"`qkdfusion {line}`", "time", lambda: subprocess.check_output(command), 5, 1)


@pytest.mark.parametrize("d", [3, 5, 7, 11, 13, 17, 19])
def test_pixel_data(measure, d):
    published("experiments")
    run_process(measure, f"pixel data, d = {d}, {(d + 1) * (d * d - 1):,} constraints", "time", f"pixel_rate({d})")


@pytest.mark.parametrize("d", [8, 16, 32])
def test_agreement(measure, d):
    call = f"qf.key_rate(qf.mub({d}, statistics='agreement'), qf.isotropic({d}, 0.9))"
    run_process(measure, f"MUB, `agreement`, d = {d}, isotropic", "time", call)


@pytest.mark.parametrize(("m", "settings"), [("'inf'", 12), (2, 12), (8, 12), (32, 12), (8, 6), (8, 3)])
def test_levels_and_constraints(measure, m, settings):
    call = f"qf.key_rate(qf.mub(11, settings=range({settings})), generic_state(11), m={m})"
    run_process(measure, f"generic MUB, d = 11, m = {m}, {120 * settings:,} constraints".replace("'", ""), "time", call)


def test_assembly_memory(measure):
    call = "qf.assemble(qf.mub(8).problem(generic_state(8)), 8, 'paper')"
    run_process(measure, "assembling the paper's form, d = 8, m = 8", "time", call, 2)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("d", "statistics"), [(8, "full"), (13, "differences"), (16, "agreement"), (16, "full")])
def test_threads(measure, d, statistics, threads):
    call = f"qf.key_rate(qf.mub({d}, statistics='{statistics}'), generic_state({d}), threads={threads})"
    column = "one thread" if threads == 1 else "two threads"
    run_process(measure, f"generic MUB, `{statistics}`, d = {d}", column, call, 3 if d == 8 else 1)
