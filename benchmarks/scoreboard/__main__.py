"""Scores a strategy beside the peers, and fails if a family is worse than it has been."""

import argparse
import contextlib
import sys

from benchmarks import ledger, tables
from benchmarks.scoreboard import releases, runs
from benchmarks.scoreboard.board import Board, Records
from benchmarks.scoreboard.families import DEVELOPMENT, FAMILY_OF, HELD_OUT, task
from benchmarks.scoreboard.releases import RELEASES
from benchmarks.scoreboard.statistics import CLEARLY, by_family

STORE = "scoreboard_stored"
SETS = {"development": DEVELOPMENT, "held-out": HELD_OUT}
CHOICES = SETS | by_family(DEVELOPMENT) | {name: [name] for name in FAMILY_OF}


def main() -> bool:
    """Whether the verdict fails."""
    options = _read_options()
    names = [name for name in FAMILY_OF if any(name in CHOICES[own] for own in options.only)]
    ours = _measure(options, names)
    label = options.release or options.strategy.split(";")[0].strip()
    kept = ledger.read(STORE)
    stored = _of(kept, label, names)
    released = {commit: _of(kept, commit, names) for commit in RELEASES if label == "default"}
    board = Board(ours, stored, options.workers, released)
    verdicts = list(board.verdicts(options.errors))
    for header, *rows in (board.problems(), board.families(), verdicts):
        tables.show(header, rows)
    if losses := board.losses(options.errors):
        print("Clearly more than 20% worse:", "; ".join(losses))
    same = sum(record == stored.get(case) for case, record in ours.items())
    print(f"Of {len(ours)} cases, {len(stored)} have stored runs, and {same} repeat them exactly.")
    if options.store:
        kept |= {(label, *case): record for case, record in ours.items()}
        ledger.write(STORE, kept)
        board.keep_best()
        _save_tables(kept, options.workers)
        return False
    unjudged = label == "default" and len(stored) < len(ours)
    return unjudged or any("FAILS" in row for row in verdicts)


def _read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("make score", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=CHOICES, default=["development"], metavar="NAME")
    add("--strategy", default="default", help="such as CMA, 'CMA(32)' or 'default; a.b.C=0'")
    add("--release", choices=RELEASES, help="score the default of this commit instead")
    add("--runs", type=int, default=16, choices=range(2, 1025), metavar="RUNS", help="each sigma0")
    add("--seed", type=int, default=0)
    add("--errors", type=float, default=CLEARLY, help="standard errors that make a change clear")
    add("--store", action="store_true", help="keep these runs as the ones to compare with")
    add("--workers", type=int, default=2)
    options = parser.parse_args()
    try:
        runs.read_strategy(options.strategy)
    except Exception as error:
        parser.error(f"--strategy: {error}. benchmarks/README.md shows its forms.")
    if ";" in options.strategy and options.store:
        parser.error("--store keeps the runs of the working tree: make the change there.")
    if options.release and options.strategy != "default":
        parser.error("--release scores that release's default: leave --strategy out.")
    return options


def _measure(options: argparse.Namespace, names: list[str]) -> Records:
    """New runs on these problems, except for those that a release has no options for."""
    cases = [(name, shared) for name in names for shared in sorted({False, task(name).can_share})]
    calls = {case: (options.strategy, *case, options.seed, options.runs) for case in cases}
    with releases.in_workers(options.release) if options.release else contextlib.nullcontext():
        found = ledger.measure_all(
            STORE, runs.measure, calls.values(), options.workers, fresh=lambda _: True
        )
    return {case: found[call] for case, call in calls.items() if found[call]}


def _save_tables(kept: dict[tuple, dict], workers: int) -> None:
    for title, names in SETS.items():
        released = {commit: _of(kept, commit, names) for commit in RELEASES}
        board = Board(_of(kept, "default", names), {}, workers, released)
        tables.save(f"scoreboard_{title}_problems", board.problems())
        tables.save(f"scoreboard_{title}_families", board.families())


def _of(kept: dict[tuple, dict], strategy: str, names: list[str]) -> Records:
    keys = [(strategy, name, shared) for name in names for shared in (False, True)]
    return {key[1:]: kept[key] for key in keys if key in kept}


if __name__ == "__main__":
    sys.exit(main())
