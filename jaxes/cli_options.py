"""The options of the command `jaxes sweep`, and the problems and strategies that they can name."""

import argparse
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxes
from jaxes import problems
from jaxes.run.inputs.arguments import DEFAULT_MAX_MEMORY

# The built-in problems by their names on the command line. Each entry takes the dimension.
PROBLEMS: dict[str, Callable[..., Callable]] = {
    "sphere": problems.sphere,
    "ellipsoid": problems.ellipsoid,
    "ellipsoid-squared": functools.partial(problems.ellipsoid, coefficients="quadratic"),
    "cigar": problems.cigar,
    "discus": problems.discus,
    "linear-sphere": problems.linear_sphere,
    "cubic-sphere": problems.cubic_sphere,
    "schwefel": problems.schwefel,
    "quartic": problems.quartic,
    "rosenbrock": problems.rosenbrock,
    "rastrigin": problems.rastrigin,
    "fnim": problems.fnim,
}
# The choices of `--noise-model`. Each entry takes the strength.
NOISES: dict[str, Callable[[float], Any]] = {
    "additive": problems.AdditiveNoise,
    "distance": problems.DistanceNoise,
    "multiplicative": problems.MultiplicativeNoise,
    "actuator": problems.ActuatorNoise,
    "log-normal": problems.LogNormalNoise,
    "cauchy": problems.CauchyNoise,
}
# The choices of `--strategy`, which are all the public strategies that are ready to run.
STRATEGIES = {
    name: kind
    for name in jaxes.__all__
    if dataclasses.is_dataclass(kind := getattr(jaxes, name))
    and isinstance(kind, type)
    and issubclass(kind, jaxes.Strategy)
    and kind is not jaxes.BasicStrategy
}
# After a sweep of the user's own function, extra evaluations choose and assess the best answer.
ASSESS = 1000  # By default there are this many in all,
ASSESS_EACH = 16  # or this many for each run, if that is more,
ASSESS_SHARE = 10  # but at most the sweep's whole budget divided by this.


def _count(text: str) -> int:
    """Parse a positive whole number, which may be written like 1e6."""
    try:
        number = float(text)
    except ValueError:
        number = 0.0
    if not (number >= 1 and number.is_integer()):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a positive whole number, like 500 or 1e6"
        )
    return int(number)


def numbers_in(text: str) -> list[float]:
    """Parse one number, or several with commas between them. Brackets around them are ignored."""
    try:
        return [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number or a list like 1,0.5,2"
        ) from None


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the command line, with its one subcommand."""
    parser = argparse.ArgumentParser(prog="jaxes", description=jaxes.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxes {jaxes.__version__}")
    sweep = parser.add_subparsers(dest="command", required=True).add_parser(
        "sweep", help="run many seeds of one strategy on one problem"
    )
    add = sweep.add_argument
    add(
        "problem", help=f"{', '.join(PROBLEMS)}, or your own as module:function or file.py:function"
    )
    add(
        "--strategy",
        help=f"{', '.join(STRATEGIES)}, or file.py:Class (default: that of jaxes.sweep)",
    )
    add(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="an option of the strategy"
    )
    add("--runs", type=_count, default=16, help="number of runs (default 16)")
    add("--budget", type=_count, default=100_000, help="evaluations in each run (default 1e5)")
    add("--seed", type=int, default=0, help="(default 0)")
    add("--dim", type=_count, help="dimension (default: the length of --x0, or 10)")
    add(
        "--x0",
        type=numbers_in,
        default=[1.0],
        help="start: a number, or --x0=-1,2,3 (default 1)",
    )
    add(
        "--sigma0",
        type=numbers_in,
        default=[1.0],
        help="first step size, like --x0 (default 1)",
    )
    add("--lower", type=numbers_in, help="lower bounds, like --x0")
    add("--upper", type=numbers_in, help="upper bounds, like --x0")
    add("--integrality", type=numbers_in, help="1 for each whole number, else 0; like --x0")
    add("--log-scale", type=numbers_in, help="1 for each coordinate on a log scale; like --x0")
    add("--categorical", type=numbers_in, help="1 for each index of a category; like --x0")
    add("--constraints", metavar="FILE.py:G", help="your function; feasible where all of it is ≤ 0")
    add("--keep-feasible", action="store_true", help="never call the objective elsewhere")
    add("--has-aux", action="store_true", help="your function returns (value, aux)")
    add("--aux-constraints", metavar="FILE.py:G", help="of aux; feasible where its mean is ≤ 0")
    add("--target", type=float, help="stop a run at this value")
    add("--maximize", action="store_true")
    add("--share-keys", action="store_true", help="give compared points the same key")
    add("--no-final-check", action="store_true", help="return the unchecked recommendation")
    add("--restarts", action="store_true", help="start again until the budget is spent")
    add(
        "--assess",
        type=lambda text: 0 if text == "0" else _count(text),
        metavar="EVALS",
        help="extra evaluations that pick the best answer and estimate its value (default: for "
        f"your own function {ASSESS:,}, or {ASSESS_EACH} a run, up to a tenth of the search; "
        "else 0)",
    )
    add("--batched", action="store_true", help="your function takes many points at a time")
    add("--noise", type=float, help="add noise of this strength (default none)")
    add("--noise-model", choices=NOISES, default="additive")
    add(
        "--grid",
        action="append",
        default=[],
        metavar="NAME=A,B",
        help="cross the seeds with these values of an option, or of sigma0",
    )
    add(
        "--checkpoint",
        type=Path,
        help="save progress in this .npz file or folder, and go on from it",
    )
    add("--checkpoint-interval", type=float, default=60.0, help="in seconds (default 60)")
    add("--csv", type=Path, help="write one row for each run to this file")
    add("--record", type=Path, metavar="CSV", help="write one row for each evaluation to this file")
    add("--max-memory", type=_count, default=DEFAULT_MAX_MEMORY, help="in bytes, as for sweep")
    add("--figure", type=Path, help="draw the convergence into this file (.png, .pdf, .svg)")
    return parser
