"""What each mechanism of NoisyCMA pays: the regret without it, over the regret with it."""

import contextlib
import importlib
import itertools
from unittest import mock

import jax
import numpy as np
from scipy.stats import gmean

from benchmarks.ledger import measure_all
from benchmarks.problems import formulas
from benchmarks.quality.noise import FLOOR, development_sweep
from benchmarks.tables import publish
from jaxes.engine.compiled import kernels

NAMES = [", ".join(pair) for pair in itertools.product(formulas.SHAPES, formulas.NOISES)]
_STRATEGY = "strategies.noisy_cma"
# The module, the name in it, and the value that takes the mechanism out.
WITHOUT = {
    "nothing": (),
    "the pace": (_STRATEGY, "_next_pace", lambda old, *_: old.pace),
    "the floor on σ": ("models.pairs", "_WIDEST", 0.0),
    "the floor's stop at enough slope": (_STRATEGY, "_ENOUGH_SLOPE", 1e9),
    "the ceiling": ("models.ceiling", "_DEVIATIONS", 1e9),
    "the limit on growth": (_STRATEGY, "_most_growth", lambda pace, *_: pace + 1e9),
    "the average": (_STRATEGY, "_JITTER", 0.0),
    "the average's forgetting": (_STRATEGY, "_JITTER", 1e9),
    "the limit on steps": (_STRATEGY, "_LONGEST_STEP", 1e9),
    "clipping": ("models.slope", "_CLIP", 1e9),
}


def medians(mechanism: str) -> list[float]:
    jax.clear_caches()
    kernels._cached_kernel.cache_clear()
    with contextlib.ExitStack() as patches:
        if WITHOUT[mechanism]:
            module, name, value = WITHOUT[mechanism]
            module = importlib.import_module(f"jaxes.{module}")
            patches.enter_context(mock.patch.object(module, name, value))
        swept = development_sweep(NAMES, 5, 9)
    return [max(float(np.median(swept[name].history["regret"][:, -1])), FLOOR) for name in NAMES]


def main() -> None:
    known = measure_all("ablation", medians, [(m,) for m in WITHOUT], 2, lambda _: True)
    ratios = {m: np.divide(known[m,], known["nothing",]) for m in list(WITHOUT)[1:]}
    rows = [
        [m, f"{gmean(r):.2g}", f"{r.max():.2g}, {NAMES[r.argmax()]}"] for m, r in ratios.items()
    ]
    publish("ablation", ["without", "geometric mean", "at worst"], rows)


if __name__ == "__main__":
    main()
