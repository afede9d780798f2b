"""Tests jaxes on the GPU, times it beside evosax, and writes a table to benchmarks/results."""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmarks import tables
from benchmarks.gpu import cases, measuring
from jaxes.run.xla import num_cores

ROOT = Path(__file__).parents[2]
# A part of the tests that compiles the main strategies and each kind of loop, and needs no extra.
TESTS = (
    "tests/core",
    *(f"tests/contract/test_{part}.py" for part in ("pure_functions", "runs", "shared_keys")),
    *(f"tests/strategies/test_{part}.py" for part in ("cma", "noisy_cma", "diagonal_es")),
    "tests/run/test_sweep.py",
    "tests/storage/test_storage.py",
    "-k",
    "not contract or CMSA or NoisyCMA or LowRankES or SurrogateOnePlusOne",
)
_BYTES_PER_TEST_PROCESS = 2**31


def start_tests(device: measuring.Device) -> subprocess.Popen:
    """Start pytest on half of the cores. The cases compile on the others meanwhile."""
    processes = num_cores() // 2
    if device.memory is not None:
        processes = min(processes, device.memory // 4 // _BYTES_PER_TEST_PROCESS)
    command = [sys.executable, "-m", "pytest", "-q", f"-n{max(processes, 1)}", *TESTS]
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return subprocess.Popen(command, cwd=ROOT, env=environment)


def read_options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--small", action="store_true", help="tiny sizes, which a CPU may run too")
    parser.add_argument("--no-tests", action="store_true", help="only time the cases")
    parser.add_argument("--only", metavar="TEXT", help="only the cases whose name contains this")
    options = parser.parse_args(arguments)
    every = cases.SMALL if options.small else cases.FULL
    options.cases = [case for case in every if (options.only or "") in case.work]
    if not options.cases:
        names = "; ".join(case.work for case in every)
        parser.error(f"No case's name contains {options.only!r}. The cases are: {names}.")
    return options


def main(arguments: list[str] | None = None) -> int:
    """Returns the exit status, which is 1 if a test or a case has failed."""
    options = read_options(arguments)
    device = measuring.find_device()
    if device.platform != "gpu" and not options.small:
        sys.exit(
            f"JAX finds no GPU, only: {device.description}. Run this on a machine with an NVIDIA "
            "card and its driver. `make speed` measures a CPU."
        )
    print(device.description, flush=True)

    # A trial has a file of its own, so that it never replaces a card's whole table.
    card = re.sub(r"\W+", "_", device.description.partition(",")[0].lower())
    name = f"gpu_{card}_trial" if options.small or options.only else f"gpu_{card}"
    header = [f"work, on {device.description}", *measuring.HEADER[1:]]
    first_results = () if options.only else (2,) if options.small else cases.FIRST_RESULTS

    tests = None if options.no_tests else start_tests(device)
    until_quiet = tests.wait if tests else lambda: None
    rows = []
    for row in measuring.all_rows(options.cases, first_results, device, until_quiet):
        rows.append(row)
        print(*row.cells(), sep=" | ", flush=True)
        tables.save(name, [header, *(row.cells() for row in rows)])  # in case a later one hangs
    print(f"The table is in {tables.FOLDER / name}.csv.")

    tests_failed = tests is not None and tests.returncode != 0
    if tests_failed:
        print("The tests failed, or could not start: see pytest's output above.")
    return int(tests_failed or any(row.has_failed for row in rows))


if __name__ == "__main__":
    sys.exit(main())
