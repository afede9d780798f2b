"""Draws the papers' figures into out/papers, and tests their claims."""

import argparse
import importlib
import time
from pathlib import Path

from benchmarks.papers.report import Report

PAPERS = ("ppsn16", "tcs20", "ill_conditioned", "foga15", "fnim", "thesis")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=(*PAPERS, "headline"), default=PAPERS)
    parser.add_argument(
        "--full", action="store_true", help="use the papers' own budgets: many hours"
    )
    parser.add_argument("--out", type=Path, default=Path("out/papers"))
    options = parser.parse_args()
    failed = 0
    for name in options.only:
        began, report = time.perf_counter(), Report(name, options.out, options.full)
        importlib.import_module(f"benchmarks.papers.{name}").reproduce(report)
        print(f"{name}: {time.perf_counter() - began:.0f} s\n\n{report.finish()}", flush=True)
        failed += report.num_failed
    if failed:
        print(f"{failed} claims that are listed as reproduced have failed.")
    return int(failed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
