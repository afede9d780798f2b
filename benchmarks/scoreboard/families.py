"""The problems by family. The last third of each is held out: never choose a rule by it."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from benchmarks.problems import categories, circuits, engineering, fits, operations, service
from benchmarks.problems.formulas import additive, cauchy, formula, mixed_bowl, relative, rosenbrock
from benchmarks.problems.games import count, free_throw, game, lose
from benchmarks.problems.networks import SIGMA0, blank_pendulum, classifier, policy
from benchmarks.problems.task import Task

FAMILIES: dict[str, dict[str, Callable[[], Task]]] = {
    "noisy formulas": {
        "sphere, additive": lambda: formula("sphere", 10, additive(1), 10_000),
        "ellipsoid, additive": lambda: formula("mild ellipsoid", 50, additive(1), 30_000),
        "asymmetric, additive": lambda: formula("asymmetric", 5, additive(1), 10_000),
        "Rosenbrock, additive": lambda: formula("Rosenbrock", 5, additive(1), 20_000),
        "ellipsoid, Cauchy": lambda: formula("ellipsoid", 5, cauchy(0.3), 10_000),
        "sphere, multiplicative": lambda: formula("sphere", 10, relative(1.5), 10_000),
        "cigar, additive": lambda: formula("cigar", 12, additive(1), 20_000),
        "non-smooth, Cauchy": lambda: formula("non-smooth", 7, cauchy(0.3), 10_000),
        "ellipsoid, multiplicative": lambda: formula("ellipsoid", 7, relative(0.7), 10_000),
    },
    "asymmetric minima": {
        "quartic, long": lambda: formula("skewed quartic", 5, additive(1), 100_000),
        "asymmetric, long": lambda: formula("asymmetric", 3, additive(1), 100_000),
        "exponential wall, long": lambda: formula("exponential wall", 8, additive(0.5), 100_000),
    },
    "large populations": {
        "sphere, 1,024": lambda: formula("sphere", 120, relative(0), 0).with_population(1024, 100),
        "ellipsoid, 8,192": lambda: formula("ellipsoid", 10, additive(1), 0).with_population(
            8192, 40
        ),
        "Rosenbrock, 256": lambda: rosenbrock(relative(0.01), 0).with_population(256, 100),
        "minibatches, 512": lambda: classifier("digits", 4, 0, minibatch=8).with_population(
            512, 100
        ),
        "cigar, 2,048": lambda: formula("cigar", 30, relative(0.3), 0).with_population(2048, 60),
        "supply chain, 256": lambda: operations.supply_chain().with_population(256, 40),
    },
    "faint noise": {
        "Rosenbrock, 0.001%": lambda: rosenbrock(relative(1e-5), 4000),
        "Rosenbrock, 0.1%": lambda: rosenbrock(relative(1e-3), 4000),
        "Rosenbrock, 1%": lambda: rosenbrock(relative(0.01), 4000),
        "Rosenbrock, expensive": lambda: rosenbrock(relative(1e-3), 600),
        "cusp, expensive": lambda: formula("cusp", 6, relative(1e-5), 600),
        "ellipsoid, no noise": lambda: formula("narrow ellipsoid", 8, relative(0), 3000),
        "ellipsoid, 1%": lambda: formula("narrow ellipsoid", 8, relative(0.01), 3000),
        "drug levels": fits.drug_levels,
        "Rosenbrock, no noise": lambda: formula("Rosenbrock", 4, relative(0), 2000),
        "Rosenbrock, 0.3%": lambda: formula("Rosenbrock", 12, relative(3e-3), 10_000),
        "cigar, 0.01%": lambda: formula("cigar", 16, relative(1e-4), 5000),
        "predators": fits.predators,
    },
    "wins and counts": {
        "win or lose": lambda: game(lambda q: 0.8 - 0.7 * jnp.exp(-q), lose, 5),
        "mostly losses": lambda: game(lambda q: 1 - 0.5 * jnp.exp(-q), lose, 8),
        "count": lambda: game(lambda q: 2 + 3 * q, count, 10),
        "error rate": lambda: classifier("breast_cancer", 2, 5000, errors=True),
        "rating": lambda: game(lambda q: jax.nn.sigmoid(q - 0.5), lose, 12),
        "free throw": free_throw,
    },
    "small policies": {
        "Pendulum": lambda: policy("Pendulum-v1", 8, 200, 0.3, 20_000),
        "Pendulum from zeros": blank_pendulum,
        "Acrobot": lambda: policy("Acrobot-v1", 4, 150, 0.3, 2000),
        "small PointRobot": lambda: policy("PointRobot-misc", 4, 50, 0.3, 10_000),
        "CartPole": lambda: policy("CartPole-v1", 4, 300, 0.3, 1000),
        "small Swimmer": lambda: policy("Swimmer-misc", 4, 50, 0.3, 5000),
    },
    "calibration": {"g-and-k": fits.g_and_k, "Ricker": fits.ricker, "epidemic": fits.epidemic},
    "near instability": {
        "PID": engineering.pid,
        "production line": operations.production_line,
        "regulator": engineering.regulator,
    },
    "inventories": {
        "reorder point": operations.reorder_point,
        "iron ore": operations.iron_ore,
        "supply chain": operations.supply_chain,
    },
    "rare risks": {
        "dikes": operations.dikes,
        "portfolio": operations.portfolio,
        "maintenance": operations.maintenance,
    },
    "quantum circuits": {
        "max cut": circuits.max_cut,
        "Ising chain": circuits.ising_chain,
        "GHZ state": circuits.ghz_state,
    },
    "networks": {
        "digits": lambda: classifier("digits", 8, 10_000),
        "breast cancer": lambda: classifier("breast_cancer", 8, 5000),
        "Reacher": lambda: policy("Reacher-misc", 16, 100, SIGMA0, 20_000),
        "PointRobot": lambda: policy("PointRobot-misc", 16, 50, SIGMA0, 10_000),
        "wine": lambda: classifier("wine", 16, 3000),
        "Swimmer": lambda: policy("Swimmer-misc", 16, 50, SIGMA0, 5000),
    },
    "wide networks": {
        "wide digits": lambda: classifier("digits", 136, 5000, minibatch=16),
        "wide breast cancer": lambda: classifier("breast_cancer", 320, 2000, minibatch=16),
        "wide wine": lambda: classifier("wine", 640, 2000, minibatch=16),
    },
    "many minima": {
        "Rastrigin": lambda: formula("Rastrigin", 5, additive(1), 20_000, restarts=True),
        "cluster": engineering.cluster,
        "antennas": engineering.antennas,
    },
    "integers": {
        "mixed bowl": mixed_bowl,
        "staffing": operations.staffing,
        "booking limits": operations.booking_limits,
    },
    "categories": {
        name + ", noisy" * noisy: functools.partial(problem, noisy)
        for name, problem in categories.PROBLEMS.items()
        for noisy in (False, True)
    },
    "constraints": {
        "spring": engineering.spring,
        "advertising": operations.advertising,
        "cantilever": engineering.cantilever,
    },
    "noisy constraints": {
        "spare parts": service.spare_parts,
        "tandem queue": service.tandem_queue,
        "emissions": service.emissions,
        "beam": service.beam,
        "value at risk": service.value_at_risk,
        "wards": service.wards,
    },
}
FAMILY_OF = {name: family for family, members in FAMILIES.items() for name in members}
HELD_OUT = [name for own in FAMILIES.values() for name in list(own)[len(own) * 2 // 3 :]]
DEVELOPMENT = [name for name in FAMILY_OF if name not in HELD_OUT]


def is_whole_family(names: list[str]) -> bool:
    """Whether these are all of one family's problems, its development ones or its held-out ones."""
    family = set(FAMILIES[FAMILY_OF[names[0]]])
    return set(names) in (family, family & set(DEVELOPMENT), family & set(HELD_OUT))


@functools.cache
def task(name: str) -> Task:
    return FAMILIES[FAMILY_OF[name]][name]()
