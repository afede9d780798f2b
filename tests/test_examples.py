"""The programs in examples/, at a small size."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.filterwarnings("ignore")


def test_policy(optimised):
    pytest.importorskip("gymnax")
    from examples import policy

    episode, weights, _ = policy.task("Pendulum-v1")
    runs = policy.train("Pendulum-v1", episodes=5000)
    assert np.all(jaxes.assess(episode, runs, x0=weights, num_evals=64).gain.mean > 300)
    # The first two observations are the cosine and the sine of one angle.
    np.testing.assert_allclose(runs.carry["square"][:, :2].sum(axis=1), 1, rtol=1e-3)


def test_controller(tmp_path, monkeypatch):
    from examples import controller

    monkeypatch.chdir(tmp_path)
    angles, torques = controller.swing_up()
    assert abs(angles[0]) > 3 and np.all(abs(angles[-20:]) < 0.2) and np.all(abs(torques) <= 2)
    controller.draw(angles, torques)
    assert plt.imread("controller.png").std() > 0
    plt.close("all")


def test_hyperparameters(tmp_path, monkeypatch):
    from examples import hyperparameters as example

    monkeypatch.chdir(tmp_path)
    result = example.tune(trainings=400)
    estimate = jaxes.assess(example.validation_error, result, x0=example.X0, num_evals=16)
    assert estimate.mean < 0.05 and estimate.gain.low > 0.3
    example.draw(result)
    assert plt.imread("hyperparameters.png").std() > 0
    plt.close("all")


def test_fine_tune(optimised):
    from examples import fine_tune, gpt2

    weights = gpt2.untrained()
    task = gpt2.hashed_tokens, "Words: {} {} {}. Last word:"  # A random model needs a short one.
    training = fine_tune.questions(fine_tune.TRAINING, *task)
    result = fine_tune.fine_tune(weights, *task, max_evals=10_000, sigma0=0.1)
    assert fine_tune.accuracy(result.x, *training) > fine_tune.accuracy(weights, *training) + 0.1


def test_minibatch(optimised):
    pytest.importorskip("flax")
    from examples import minibatch

    assert minibatch.train(steps=300) > 0.8


def test_simulator():
    from examples import simulator

    def assessed(reorder_at, extra):
        policy = {"reorder_at": reorder_at, "extra": extra}
        return jaxes.assess(simulator.simulate, policy, num_evals=40, jit=False, has_aux=True)

    # Each month this orders the 25 items sold, and holds 150 less 1.25 months' sales on average.
    assert assessed(150, 0).mean == pytest.approx(32 + 3 * 25 + 150 - 1.25 * 25, rel=0.02)
    result, estimate = simulator.tune(max_evals=600)
    policy, grid = result.x, [assessed(s, extra) for s in (25, 35, 45) for extra in (20, 40)]
    best_on_grid = min(e.mean for e in grid if e.aux["served"].mean > simulator.SERVICE_LEVEL)
    assert min(e.mean for e in grid) < best_on_grid  # so the service level has a price
    assert estimate.mean < 1.03 * best_on_grid and estimate.aux["served"].high > 0.95
    assert all(value == int(value) for value in policy.values())


def test_design():
    from examples import design

    result = design.design(max_evals=5000)
    assert max(design.shortfalls(result.x)) <= 0
    assert 6059.71 <= design.cost(result.x) < 1.02 * 6059.71


def test_pipeline():
    from examples import pipeline

    best = pipeline.tune(max_evals=300).x
    estimate = jaxes.assess(pipeline.error_rate, best, x0=pipeline.X0, num_evals=40, jit=False)
    assert estimate.mean < 0.05 and estimate.gain.low > 0.3


def test_game(optimised):
    from examples import game

    rival = {"base": 20.0, "lead": 0.0, "endgame": 0.0}
    assert jaxes.assess(game.wins, rival, num_evals=50_000).mean == pytest.approx(0.5, abs=0.01)
    _, estimate = game.tune(games=20_000)
    assert estimate.low > 0.47 and estimate.gain.low > 0.2


def test_seed_sweep(optimised, tmp_path, monkeypatch):
    pytest.importorskip("gymnax")
    from examples import seed_sweep

    monkeypatch.chdir(tmp_path)
    for runs in seed_sweep.compare(num_runs=4, max_evals=5000).values():
        first, last = np.median(runs.history["held-out cost"], axis=0)[[0, -1]]
        assert first > 1000 and last < first - 300
    assert plt.imread("seed_sweep.png").std() > 0
    plt.close("all")
