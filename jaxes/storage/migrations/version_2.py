"""What is left of the algorithms of earlier releases: a migration, and their last round's points.

Each reads one run's stored search as a dict of arrays, by their names in a file.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.linalg import dot
from jaxes.core.random import Stream
from jaxes.space.space import Space
from jaxes.utils.pytree import Scalar, select

Arrays = dict[str, Any]
_NOISY_ROWS = 32  # by which SurrogateCMA's rows outnumber those of its old archive
_GUESSED_NOISE = 0.1  # of the values' range, if its regression had not been fitted yet


@dataclasses.dataclass(frozen=True)
class _Retired:
    """A subclass gives its round: `size`, a bound `most` on that, `points` and `key_groups`."""

    old: Arrays
    strategy: Any = None  # today's, for its options
    growth: Scalar = 1

    def _normal(self, stream: Stream, rows: Array) -> Array:
        return stream.normal(rows, len(self.old["mean"]), self.old["mean"].dtype)

    def _placed(self, z: Array) -> Array:
        return self.old["mean"][None] + self.old["sigma"] * dot(z, self.old["covariance/factor"].T)

    def _carried(self, factor: Array, answer: Array, age: Array, level: Array) -> Arrays:
        scale = jnp.sqrt(jnp.sum(factor**2) / len(factor))
        kept: Arrays = {name: self.old[name] for name in ("mean", "sigma0") if name in self.old}
        kept |= {"sigma": scale * self.old["sigma"], "factor": factor / scale}
        return kept | {"average": answer, "age": age, "noise/level": level}


class NoisyCMA1(_Retired):
    """Of format version 1. A round has offspring, copies of the mean, and some offspring again."""

    def carried_over(self) -> Arrays:
        old, level = self.old, jnp.sign(self.old["gauge/noise"]) * self.old["gauge/blur"] ** 4
        age = old["optimum/weight"] / old["size"]
        return self._carried(old["covariance/factor"], old["optimum/point"], age, level)

    def most(self, n: int) -> int:
        return math.ceil(1.1 * self.strategy.max_population_size) + 3

    def _ends(self) -> tuple[Array, Array, Array]:
        size = jnp.round(self.old["size"]).astype(jnp.int32)
        return size, size + 2 + size // 16, size + 3 + size // 16 + size // 32

    def size(self) -> Array:
        probes = (self.old["gauge/noise"] > 0) | (self.old["generation"] % 8 == 0)
        return jnp.where(probes, self._ends()[2], self._ends()[0])

    def points(self, stream: Stream, rows: Array) -> Array:
        size, again, _ = self._ends()
        z = self._normal(stream, jnp.where(rows < again, rows, rows - again))
        return self._placed(jnp.where(((rows < size) | (rows >= again))[:, None], z, 0))

    def key_groups(self, rows: Array) -> Array:
        return jnp.where(rows < self._ends()[0], 0, rows)


class NoisyCMA2(_Retired):
    """Of version 2. A round has CMA's offspring, or under noise as many pairs; then two probes."""

    def carried_over(self) -> Arrays:
        old = self.old
        answer = jnp.where(old["baseline/score"] < 0, old["baseline/point"], old["average/point"])
        return self._carried(
            old["covariance/factor"], answer, old["average/age"], 2 * old["blur/above"]
        )

    def most(self, n: int) -> int:
        return 2 * (4 + int(3 * math.log(n))) + 2

    def _offspring(self) -> tuple[Array, Array]:
        """Their number, and whether they are pairs."""
        paired, usual = self.old["blur/roughness"] > 0, self.most(len(self.old["mean"])) // 2 - 1
        return usual * jnp.where(
            paired, 2, jnp.where(self.old["generation"] > 0, self.growth, 1)
        ), paired

    def size(self) -> Array:
        (size, paired), generation = self._offspring(), self.old["generation"]
        return jnp.int32(size + 2 * jnp.int32(paired | (generation < 8) | (generation % 8 == 0)))

    def points(self, stream: Stream, rows: Array) -> Array:
        (size, paired), old = self._offspring(), self.old
        z = self._normal(stream, jnp.where(paired, rows // 2, rows))
        reach = jnp.where(rows < size, 1, 1e-3 * paired.astype(z.dtype))
        points = self._placed(z * jnp.where(paired & (rows % 2 == 1), -reach, reach)[:, None])
        at_x0 = paired & (old["baseline/score"] < 3) & (old["generation"] % 2 == 1)
        return jnp.where((at_x0 & (rows == size + 1))[:, None], old["baseline/point"][None], points)

    def key_groups(self, rows: Array) -> Array:
        size, paired = self._offspring()
        return jnp.where(
            rows < size, jnp.where(paired, rows // 8, 0), jnp.where(paired, size, rows)
        )


class DiagonalES2(_Retired):
    """Of version 2. A round has pairs, of which the last repeats the first."""

    def carried_over(self) -> Arrays:
        old = self.old
        return self._carried(old["scales"], old["average"], old["age"], 2 * old["blur/above"])

    def most(self, n: int) -> int:
        return self.strategy.population_size or 2 + 8 * math.ceil(1 + 0.75 * math.log(n))

    def size(self) -> int:
        return self.most(len(self.old["mean"]))

    def points(self, stream: Stream, rows: Array) -> Array:
        z = self._normal(stream, rows // 2 % (self.size() // 2 - 1))
        steps = (self.old["sigma"] * self.old["scales"])[None] * z
        return self.old["mean"][None] + jnp.where(rows[:, None] % 2 == 0, steps, -steps)

    def key_groups(self, rows: Array) -> Array:
        return jnp.where(rows < self.size() - 2, rows // 8, rows // 2)


def algorithm_of(old: Arrays) -> Any:
    """By an array that only it had. None if today's algorithm asks for the same points."""
    marks = {"gauge/noise": NoisyCMA1, "baseline/score": NoisyCMA2, "stride": DiagonalES2}
    return next((kind for mark, kind in marks.items() if mark in old), None)


def _surrogate_cma(old: Arrays, space: Space) -> Arrays:
    """Of versions 1 and 2, where noise had a regression. Today's asks for the same next points."""
    shared = "mean", "sigma", "covariance/", "turns/", "plain/", "best", "noise/seen"
    kept = {name: array for name, array in old.items() if name.startswith(shared)}
    renamed = {"step": "proposal/step", "prior/warp": "warp", "rest_value": "stall_value"}
    renamed |= {"num_rests": "num_stalls", "noise/sigma0": "sigma0"}
    kept |= {new: old[name] for name, new in renamed.items() if name in old}
    size = len(old["archive/values"]) + _NOISY_ROWS

    def newest(ring: str, count: Array, values: Array) -> tuple[Array, Array]:
        places = jnp.arange(len(values) - size, len(values), dtype=jnp.int32)
        slots = (jnp.int32(count % len(values)) + places) % len(values)
        return old[f"{ring}/points"][slots], jnp.where(places >= 0, values[slots], jnp.inf)

    points, values = newest("archive", old["archive/count"], old["archive/values"])
    kept |= {"rows/points": jax.vmap(space.true_place)(points), "rows/values": values}
    kept |= {"level": jnp.min(values), "count": jnp.uint32(old["started"])}
    kept |= {"stall": jnp.where(old["num_rests"] > 0, space.true_place(old["rest"]), jnp.inf)}
    kept |= {"answer/point": old["best"], "noise/probe_due": jnp.zeros_like(old["started"])}
    if "noise/seen" not in old:
        return kept

    ring, count = "noise/evidence", old["noise/evidence/total"]
    values = jnp.where(old[f"{ring}/counts"] > 0, old[f"{ring}/values"], jnp.inf)
    points, values = newest(ring, count, values)
    level, deviation = jnp.min(values), old["noise/deviations/errors"][0]
    guess = _GUESSED_NOISE * (jnp.max(jnp.where(values < jnp.inf, values, level)) - level)
    noisy = {"rows/points": points, "rows/values": values, "level": level, "count": count}
    noisy |= {"noise/deviation": jnp.where(deviation > 0, deviation, guess), "proposal/width": 1}
    noisy |= {"best": old["mean"], "answer/point": old["mean"], "best_value": level}
    noisy |= dict.fromkeys(("proposal/step", "turns/wait", "turns/steps", "turns/successes"), 0)
    kept |= dict.fromkeys(("noise/deviation", "proposal/width"), jnp.zeros_like(level))
    kept["noise/probe_due"] = old["noise/probe_due"]
    return kept | select(old["noise/seen"], noisy, {name: kept[name] for name in noisy})


def carried_over(old: Arrays, space: Space) -> Arrays | None:
    """What today's algorithm takes of an earlier release's search. The rest starts afresh."""
    if "num_rests" in old:
        return _surrogate_cma(old, space)
    if "lag" in old:  # Mirrored pairs of version 3 lack only the tests for a bias.
        return old
    kind = algorithm_of(old)
    return None if kind is None else kind(old).carried_over()
