"""Converts format version 2.

Its `NoisyCMA`, `DiagonalES` and `SurrogateCMA` were other algorithms than today's, and it treated
restarts as a strategy that held the search.
"""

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

_NOISY_ROWS = 32  # Today's SurrogateCMA keeps this many more evaluations than its old archive did.
# If the old SurrogateCMA had not fitted its regression yet, the noise's standard deviation is taken
# to be this share of the values' range.
_GUESSED_NOISE = 0.1


def rearranged(arrays: Arrays) -> Arrays:
    """Return a state's arrays under the paths of version 3. Restarts used to hold the search."""
    if "search/current/growth" not in arrays:
        return arrays

    def renamed(path: str) -> str:
        return re.sub("^search/", "restarts/", path).replace("restarts/current/search", "search")

    return {renamed(path): array for path, array in arrays.items() if path != "search/total"}


def upgraded_strategy_json(text: str) -> str:
    """Return a strategy's JSON text with today's names.

    Version 2 stored a run with restarts as the strategy "Restarting" around the real one. It also
    called the default strategy of version 1 "NoisyCMA1".
    """
    entry = json.loads(text)
    entry = entry["options"]["strategy"] if entry["strategy"] == "Restarting" else entry
    return json.dumps(entry).replace('"NoisyCMA1"', '"NoisyCMA"')


class NoisyCMA2(Retired):
    """The `NoisyCMA` of format version 2.

    Its round has as many offspring as CMA's, or under noise that many mirrored pairs. Two *probes*
    follow, which measure the noise at the mean. Until noise is seen, only the first eight
    generations and every eighth one have probes.
    """

    def carried_over(self) -> Arrays:
        old = self.old
        # The baseline was x0, which stayed the answer while it did better than the mean.
        answer = jnp.where(old["baseline/score"] < 0, old["baseline/point"], old["average/point"])
        return self._mirrored_search(
            old["covariance/factor"], answer, old["average/age"], 2 * old["blur/above"]
        )

    def _offspring(self) -> tuple[Array, Array]:
        """Return the number of offspring, and whether they are mirrored pairs."""
        paired = self.old["blur/roughness"] > 0
        default_size = 4 + int(3 * math.log(len(self.old["mean"])))
        # A restart's larger population began only with its second generation.
        growth = jnp.where(self.old["generation"] > 0, self.growth, 1)
        return default_size * jnp.where(paired, 2, growth), paired

    def _size(self, search: Search) -> Array:
        size, paired = self._offspring()
        generation = self.old["generation"]
        has_probes = paired | (generation < 8) | (generation % 8 == 0)
        return jnp.int32(size + 2 * jnp.int32(has_probes))

    def points(self, stream: Stream, rows: Array) -> Array:
        size, paired = self._offspring()
        old = self.old
        z = self._normal(stream, jnp.where(paired, rows // 2, rows))
        # The probes lie at the mean, or under noise form a very narrow pair around it.
        reach = jnp.where(rows < size, 1, 1e-3 * paired.astype(z.dtype))
        points = self._placed(z * jnp.where(paired & (rows % 2 == 1), -reach, reach)[:, None])
        # Until the mean had clearly beaten x0, every other generation put its second probe there.
        at_x0 = paired & (old["baseline/score"] < 3) & (old["generation"] % 2 == 1)
        return jnp.where((at_x0 & (rows == size + 1))[:, None], old["baseline/point"][None], points)

    def _key_groups(self, search: Search, rows: Array) -> Array:
        """Under noise, let every four pairs share a key, and the two probes another.

        Without noise, all offspring share one key, and each probe has its own.
        """
        size, paired = self._offspring()
        return jnp.where(
            rows < size, jnp.where(paired, rows // 8, 0), jnp.where(paired, size, rows)
        )


class DiagonalES2(Retired):
    """The `DiagonalES` of format version 2.

    Its round consists of mirrored pairs, of which the last repeats the first.
    """

    def carried_over(self) -> Arrays:
        old = self.old
        return self._mirrored_search(
            old["scales"], old["average"], old["age"], 2 * old["blur/above"]
        )

    def _round_size(self) -> int:
        """Return the user's population size, or else the default of version 2."""
        n = len(self.old["mean"])
        return self.strategy.population_size or 2 + 8 * math.ceil(1 + 0.75 * math.log(n))

    def _size(self, search: Search) -> int:
        return self._round_size()

    def points(self, stream: Stream, rows: Array) -> Array:
        z = self._normal(stream, rows // 2 % (self._round_size() // 2 - 1))
        steps = (self.old["sigma"] * self.old["scales"])[None] * z
        return self.old["mean"][None] + jnp.where(rows[:, None] % 2 == 0, steps, -steps)

    def _key_groups(self, search: Search, rows: Array) -> Array:
        """Let every four pairs share a key, and give the repeated pair a key of its own."""
        return jnp.where(rows < self._round_size() - 2, rows // 8, rows // 2)


def surrogate_carried_over(old: Arrays, space: Space) -> Arrays | None:
    """Return the arrays that today's `SurrogateCMA` takes from a search of version 1 or 2.

    The old algorithm switched to a separate regression once it had seen noise. Today's algorithm
    asks for the same next points, so it needs no `Retired` class. For any other search this
    returns None.
    """
    if "num_rests" not in old:
        return None
    unchanged = "mean", "sigma", "covariance/", "turns/", "plain/", "best", "noise/seen"
    kept = {name: array for name, array in old.items() if name.startswith(unchanged)}
    renamed = {"step": "proposal/step", "prior/warp": "warp", "rest_value": "stall_value"}
    renamed |= {"num_rests": "num_stalls", "noise/sigma0": "sigma0"}
    kept |= {new: old[name] for name, new in renamed.items() if name in old}
    size = len(old["archive/values"]) + _NOISY_ROWS

    def newest(ring: str, count: Array, values: Array) -> tuple[Array, Array]:
        """Return the newest `size` points and values of a ring buffer, oldest first.

        The buffer has had `count` writes. If it is too short, the first values are +inf.
        """
        positions = jnp.arange(len(values) - size, len(values), dtype=jnp.int32)
        slots = (jnp.int32(count % len(values)) + positions) % len(values)
        return old[f"{ring}/points"][slots], jnp.where(positions >= 0, values[slots], jnp.inf)

    points, values = newest("archive", old["archive/count"], old["archive/values"])
    kept |= {"rows/points": jax.vmap(space.as_evaluated)(points), "rows/values": values}
    kept |= {"level": jnp.min(values), "count": jnp.uint32(old["started"])}
    kept |= {"stall": jnp.where(old["num_rests"] > 0, space.as_evaluated(old["rest"]), jnp.inf)}
    kept |= {"answer/point": old["best"], "noise/probe_due": jnp.zeros_like(old["started"])}
    if "noise/seen" not in old:  # Version 1 had no regression for noise.
        return kept

    # A run that had seen noise takes its evaluations from the regression, not from the archive.
    ring = "noise/evidence"
    count = old["noise/evidence/total"]
    values = jnp.where(old[f"{ring}/counts"] > 0, old[f"{ring}/values"], jnp.inf)
    points, values = newest(ring, count, values)
    level = jnp.min(values)
    deviation = old["noise/deviations/errors"][0]
    guess = _GUESSED_NOISE * (jnp.max(jnp.where(values < jnp.inf, values, level)) - level)
    noisy = {"rows/points": points, "rows/values": values, "level": level, "count": count}
    noisy |= {"noise/deviation": jnp.where(deviation > 0, deviation, guess), "proposal/width": 1}
    noisy |= {"best": old["mean"], "answer/point": old["mean"], "best_value": level}
    noisy |= dict.fromkeys(("proposal/step", "turns/wait", "turns/steps", "turns/successes"), 0)
    kept |= dict.fromkeys(("noise/deviation", "proposal/width"), jnp.zeros_like(level))
    kept["noise/probe_due"] = old["noise/probe_due"]
    return kept | select(old["noise/seen"], noisy, {name: kept[name] for name in noisy})
