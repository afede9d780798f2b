"""The benchmarks' tables. A run prints each, and replaces its copy in benchmarks/results/."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).with_name("results")


def show(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def publish(name: str, header: Sequence[Any], rows: Sequence[Sequence[Any]]) -> None:
    show(header, rows)
    save(name, [header, *rows])


def save(name: str, table: Iterable[Sequence[Any]]) -> None:
    with (FOLDER / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(table)


def read(name: str) -> list[list[str]]:
    """The header, and then the rows."""
    with (FOLDER / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))
