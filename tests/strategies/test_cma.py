"""CMA and UHCMA against the tutorial's update with an explicit C, and against pycma."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import problems

pytestmark = pytest.mark.xdist_group("CMA")
N = 4
A = np.array([1.0, 3, 9, 27])


class Reference:
    def __init__(self, lam):
        raw = np.log((lam + 1) / 2) - np.log(np.arange(1, lam + 1))
        pos, neg = raw[raw > 0], raw[raw < 0]
        self.mu, self.mueff = len(pos), pos.sum() ** 2 / (pos @ pos)
        mueff = self.mueff
        self.cs, self.cc = (mueff + 2) / (N + mueff + 5), (4 + mueff / N) / (N + 4 + 2 * mueff / N)
        self.c1 = 2 / ((N + 1.3) ** 2 + mueff)
        self.cmu = 2 * (mueff - 1.75 + 1 / mueff) / ((N + 2) ** 2 + mueff)
        alphas = (
            1 + self.c1 / self.cmu,
            1 + 2 * neg.sum() ** 2 / (neg @ neg) / (mueff + 2),
            (1 - self.c1 - self.cmu) / N / self.cmu,
        )
        self.w = np.where(raw > 0, raw / pos.sum(), -min(alphas) * raw / neg.sum())
        self.m, self.sigma, self.c, self.g = np.ones(N), 1.0, np.eye(N), 0
        self.ps, self.pc = np.zeros(N), np.zeros(N)

    def sample(self, z):
        return self.m + self.sigma * z @ np.linalg.cholesky(self.c).T

    def update(self, x, values):
        cs, cc, c1, cmu, w = self.cs, self.cc, self.c1, self.cmu, self.w
        y, self.g = (x[np.argsort(values)] - self.m) / self.sigma, self.g + 1
        step, inverse = w[: self.mu] @ y[: self.mu], np.linalg.inv(np.linalg.cholesky(self.c))
        self.m = self.m + self.sigma * step
        self.ps = (1 - cs) * self.ps + np.sqrt(cs * (2 - cs) * self.mueff) * inverse @ step
        ratio = np.linalg.norm(self.ps) / (np.sqrt(N) * (1 - 1 / (4 * N) + 1 / (21 * N**2)))
        self.sigma *= np.exp(cs / (1 + cs) * (ratio - 1))
        h = ratio / np.sqrt(1 - (1 - cs) ** (2 * self.g)) < 1.4 + 2 / (N + 1)
        self.pc = (1 - cc) * self.pc + h * np.sqrt(cc * (2 - cc) * self.mueff) * step
        scaled = np.where(w > 0, w, w * N / np.sum((y @ inverse.T) ** 2, axis=1))
        self.c *= 1 + c1 * (1 - h) * cc * (2 - cc) - c1 - cmu * w.sum()
        self.c += c1 * np.outer(self.pc, self.pc) + cmu * (y.T * scaled) @ y


def normals(state, rows):
    return np.asarray(state.stream.normal(jnp.arange(rows), N, np.float64))


def test_cma_equals_the_reference(x64):
    es, reference = jaxes.CMA(refactor_every=1), Reference(8)
    state = es.init(0, np.ones(N))
    for _ in range(40):
        batch, x = es.ask(state), reference.sample(normals(state, 8))
        np.testing.assert_allclose(batch.x, x, rtol=1e-7)
        state, _ = es.tell(state, batch, (x - 100) ** 2 @ A)
        reference.update(x, (x - 100) ** 2 @ A)


def rank_change(old, new, count, theta):
    lam = len(old)
    rank = 1 + np.argsort(np.argsort(np.c_[old, new].ravel(), kind="stable")).reshape(-1, 2)

    def limit(r):
        return max(1, np.percentile(abs(np.arange(1, 2 * lam) - r), 50 * theta, method="hazen"))

    return np.mean(
        [
            2 * abs(b - a - np.sign(b - a)) - limit(b - (b > a)) - limit(a - (a > b))
            for a, b in rank[:count]
        ]
    )


@pytest.mark.parametrize("es", [jaxes.UHCMA(13), jaxes.UHCMA.pycma(population_size=13)])
def test_uh_cma_equals_the_reference(x64, es):
    state, reference, rng = es.init(0, np.ones(N)), Reference(13), np.random.default_rng(0)
    alpha_sigma, r, t, counts = 1 + 2 / 14, 1.0, 0.0, set()
    for _ in range(25):
        batch, z = es.ask(state, 4096), normals(state, 16)
        again = int(batch.mask.sum()) // round(r) - 13
        x = reference.sample(np.r_[z[:13], z[:again] + 1e-7 * z[13 : 13 + again]])
        np.testing.assert_allclose(
            batch.x[batch.mask], np.tile(x, (round(r), 1)), rtol=1e-6, atol=1e-9
        )
        values = x**2 @ A + 3 * rng.normal(size=(round(r), len(x)))
        state, _ = es.tell(state, batch, np.resize(values, 4096))
        old = values.mean(axis=0)[:13]
        new = np.r_[values.mean(axis=0)[13:], old[again:]]
        t = (1 - es.cumulation) * t + es.cumulation * rank_change(old, new, again, es.theta)
        reference.update(x[:13], old + new)
        alpha_r = es.repeat_growth or alpha_sigma
        r = r * alpha_r if t > 0 else max(1, r / alpha_r**0.25)
        reference.sigma *= alpha_sigma if t > 0 else 1
        counts.add(again)
    assert counts == {2, 3} and r > 1.5 and state.search.effort == pytest.approx(r)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "problem",
    [
        problems.ellipsoid(10, condition=1, rotation=0),
        problems.ellipsoid(10, condition=1e6, rotation=0),
        problems.rosenbrock(10),
    ],
    ids=["sphere", "ellipsoid", "rosenbrock"],
)
def test_as_many_evaluations_as_pycma(x64, problem):
    cma = pytest.importorskip("cma")
    from scipy.optimize import rosen

    def fn(x):
        return (
            rosen(x)
            if problem.rotation is None
            else problem.shape.coefficients @ (problem.rotation @ x) ** 2
        )

    def peer(seed):
        es = cma.CMAEvolutionStrategy(
            np.full(10, -0.5), 0.5, {"seed": seed, "verbose": -9, "ftarget": 1e-8}
        )
        return es.optimize(fn).countevals

    runs = jaxes.sweep(
        problem,
        np.full(10, -0.5),
        jaxes.CMA(),
        sigma0=0.5,
        num_runs=31,
        max_evals=10**4,
        target=1e-8,
    )
    assert np.median(runs.num_evals) == pytest.approx(
        np.median([peer(seed) for seed in range(1, 6)]), rel=0.2
    )
