"""Converts format version 2, whose `NoisyCMA`, `DiagonalES` and `SurrogateCMA` were other algorithms."""

import json
import math
import re

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.core.random import Stream
from jaxes.core.search import Search
from jaxes.space.space import Space
from jaxes.storage.migrations.retired import Retired
from jaxes.storage.states import Arrays
from jaxes.utils.pytree import select

_NOISY_ROWS = 32  # by which SurrogateCMA's rows outnumber those of its old archive
_GUESSED_NOISE = 0.1  # of the values' range, if its regression had not been fitted yet


def rearranged(arrays: Arrays) -> Arrays:
    """Return a state's arrays under the paths of version 3. Restarts used to hold the search."""
    if "search/current/growth" not in arrays:
        return arrays

    def renamed(path: str) -> str:
        return re.sub("^search/", "restarts/", path).replace("restarts/current/search", "search")

    return {renamed(path): array for path, array in arrays.items() if path != "search/total"}


def upgraded_strategy_json(text: str) -> str:
    """Version 2 named restarts as a strategy, and gave the default of version 1 a number."""
    entry = json.loads(text)
    entry = entry["options"]["strategy"] if entry["strategy"] == "Restarting" else entry
    return json.dumps(entry).replace('"NoisyCMA1"', '"NoisyCMA"')


class NoisyCMA2(Retired):
    """Of version 2. A round has CMA's offspring, or under noise as many pairs; then two probes."""

    def carried_over(self) -> Arrays:
        old = self.old
        answer = jnp.where(old["baseline/score"] < 0, old["baseline/point"], old["average/point"])
        return self._mirrored_search(
            old["covariance/factor"], answer, old["average/age"], 2 * old["blur/above"]
        )

    def _offspring(self) -> tuple[Array, Array]:
        """Their number, and whether they are pairs."""
        paired, usual = self.old["blur/roughness"] > 0, 4 + int(3 * math.log(len(self.old["mean"])))
        return usual * jnp.where(
            paired, 2, jnp.where(self.old["generation"] > 0, self.growth, 1)
        ), paired

    def _size(self, search: Search) -> Array:
        (size, paired), generation = self._offspring(), self.old["generation"]
        return jnp.int32(size + 2 * jnp.int32(paired | (generation < 8) | (generation % 8 == 0)))

    def points(self, stream: Stream, rows: Array) -> Array:
        (size, paired), old = self._offspring(), self.old
        z = self._normal(stream, jnp.where(paired, rows // 2, rows))
        reach = jnp.where(rows < size, 1, 1e-3 * paired.astype(z.dtype))
        points = self._placed(z * jnp.where(paired & (rows % 2 == 1), -reach, reach)[:, None])
        at_x0 = paired & (old["baseline/score"] < 3) & (old["generation"] % 2 == 1)
        return jnp.where((at_x0 & (rows == size + 1))[:, None], old["baseline/point"][None], points)

    def _key_groups(self, search: Search, rows: Array) -> Array:
        size, paired = self._offspring()
        return jnp.where(
            rows < size, jnp.where(paired, rows // 8, 0), jnp.where(paired, size, rows)
        )


class DiagonalES2(Retired):
    """Of version 2. A round has pairs, of which the last repeats the first."""

    def carried_over(self) -> Arrays:
        old = self.old
        return self._mirrored_search(
            old["scales"], old["average"], old["age"], 2 * old["blur/above"]
        )

    def _round_size(self) -> int:
        n = len(self.old["mean"])
        return self.strategy.population_size or 2 + 8 * math.ceil(1 + 0.75 * math.log(n))

    def _size(self, search: Search) -> int:
        return self._round_size()

    def points(self, stream: Stream, rows: Array) -> Array:
        z = self._normal(stream, rows // 2 % (self._round_size() // 2 - 1))
        steps = (self.old["sigma"] * self.old["scales"])[None] * z
        return self.old["mean"][None] + jnp.where(rows[:, None] % 2 == 0, steps, -steps)

    def _key_groups(self, search: Search, rows: Array) -> Array:
        return jnp.where(rows < self._round_size() - 2, rows // 8, rows // 2)


def surrogate_carried_over(old: Arrays, space: Space) -> Arrays | None:
    """Of versions 1 and 2, where noise had a regression. Today's asks for the same next points."""
    if "num_rests" not in old:
        return None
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
