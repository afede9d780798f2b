"""True evaluations a second of a surrogate sweep, beside a NumPy and SciPy loop."""

import jax
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

import jaxes
from benchmarks.timing import machine, peak_gigabytes, print_table, side_by_side

N, TARGET, BLOCK = 10, 1e-8, 64


def plain_run(rng: np.random.Generator) -> int:
    """Algorithm 5 on the sphere, with a Cholesky solve for each model, screening in blocks."""
    x, sigma, damping = rng.normal(size=N), 1.0, np.sqrt(N + 1)
    points, values = np.zeros((4 * N, N)), np.zeros(4 * N)
    points[0], values[0], value, count = x, x @ x, x @ x, 1
    shrink, jitter = np.exp(-0.001 / damping * np.arange(BLOCK + 1)), 1e-10 * np.eye(4 * N)
    while value > TARGET:
        if count < 4 * N:
            y, up, down = x + sigma * rng.normal(size=N), 0.8, 0.2
        else:
            gamma, up, down = -0.5 / (3.5**2 * sigma**2 * N), 0.7, 0.3
            factor = cho_factor(
                np.exp(gamma * cdist(points, points, "sqeuclidean")) + jitter, check_finite=False
            )
            weights = cho_solve(factor, values - value, check_finite=False)
            for _ in range(10_000 // BLOCK):
                block = x + sigma * shrink[:BLOCK, None] * rng.normal(size=(BLOCK, N))
                passed = np.flatnonzero(
                    np.exp(gamma * cdist(block, points, "sqeuclidean")) @ weights <= 0
                )
                first = passed[0] if len(passed) else BLOCK
                y, sigma = block[min(first, BLOCK - 1)], sigma * shrink[first]
                if len(passed):
                    break
        new = y @ y
        points[count % (4 * N)], values[count % (4 * N)], count = y, new, count + 1
        x, value, sigma = (
            (y, new, sigma * np.exp(up / damping))
            if new < value
            else (x, value, sigma * np.exp(-down / damping))
        )
    return count


def ours() -> int:
    es, problem = jaxes.SurrogateOnePlusOne(), jaxes.problems.sphere(N)
    options = {"num_runs": 1024, "max_evals": 10**4, "target": TARGET, "progress": False}
    return jaxes.sweep(
        problem, lambda key: jax.random.normal(key, (N,)), es, **options
    ).num_evals.sum()


def main() -> None:
    times = side_by_side(
        {
            "jaxes": ours,
            "NumPy": lambda: sum(plain_run(np.random.default_rng(i)) for i in range(32)),
        },
        repeats=2,
    )
    print(f"{machine()}; peak memory {peak_gigabytes():.2f} GB")
    print_table(
        ["", "true evaluations a second", "ratio", "cores"],
        [
            [k, f"{t.rate:,.0f}", f"{t.rate / times['NumPy'].rate:.1f}", f"{t.cores:.1f}"]
            for k, t in times.items()
        ],
    )


if __name__ == "__main__":
    main()
