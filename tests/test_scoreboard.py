"""The scoreboard's problems, its statistics, and its verdict."""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from benchmarks import ledger
from benchmarks.scoreboard import __main__ as command
from benchmarks.scoreboard import board, runs
from benchmarks.scoreboard.families import DEVELOPMENT, FAMILIES, FAMILY_OF, HELD_OUT, task
from benchmarks.scoreboard.statistics import Scale, mean_gap, verdict, verdict_on_shares

pytestmark = pytest.mark.xdist_group("scoreboard")
SHAPE = len(runs.FACTORS), 16, 2


def test_a_third_of_each_family_is_held_out_and_runs_only_by_name():
    assert len(DEVELOPMENT) >= 40 and len(FAMILY_OF) == sum(map(len, FAMILIES.values()))
    for family, members in FAMILIES.items():
        assert 3 * len(set(members) & set(HELD_OUT)) == len(members)
        assert not set(command.CHOICES[family] + command.CHOICES["development"]) & set(HELD_OUT)


def test_every_problem_has_peers_and_stored_runs_of_the_same_setup():
    setups = {name: set() for name in FAMILY_OF}
    for book in ("scoreboard", command.STORE):
        entries = ledger.read(book)
        assert {case[1] for case in entries} == set(FAMILY_OF)
        for case, record in entries.items():
            setups[case[1]].add(tuple(record["setup"]))
    for name, own in setups.items():
        np.testing.assert_allclose(min(own), max(own), rtol=0.01, err_msg=name)


@pytest.mark.parametrize("name", ["dikes", "maintenance", "count", "win or lose", "Ising chain"])
def test_a_score_from_a_formula_is_the_mean_of_the_evaluations(name):
    problem, keys = task(name), jax.random.split(jax.random.key(0), 2**14)
    x = np.float32(problem.x0 + problem.sigma0 * np.cos(np.arange(len(problem.x0))))
    values = np.asarray(jax.jit(jax.vmap(problem.cost, (None, 0)))(x, keys))
    error = values.std() / len(values) ** 0.5
    assert abs(values.mean() - jax.jit(problem.score)(x)) < 4 * error < 0.1 * abs(values.mean())


@pytest.mark.parametrize("name", FAMILIES["noisy constraints"])
def test_the_moments_of_noisy_constraints_are_those_of_their_evaluations(name):
    problem, keys = task(name), jax.random.split(jax.random.key(0), 2**14)
    near = {"spare parts": 0.7, "beam": 0.75, "value at risk": 8, "wards": 0.6}.get(name, 0.5)
    x = np.float32(problem.x0 * near)
    costs, g = map(np.asarray, jax.jit(jax.vmap(problem.cost, (None, 0)))(x, keys))
    cost, means, deviations = map(np.asarray, jax.jit(problem.exact)(x))
    assert np.all(abs(g.mean(axis=0) - means) < 4 * deviations / 2**7)
    np.testing.assert_allclose(g.std(axis=0), deviations, rtol=0.1)
    assert abs(costs.mean() - cost) < 1e-3 * abs(cost) + 4 * costs.std() / 2**7


def test_the_ising_chain_has_the_energy_that_dense_matrices_give():
    paulis = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}

    def on(qubit, name):
        return functools.reduce(
            np.kron, [paulis[name] if i == qubit else np.eye(2) for i in range(5)]
        )

    x, state, one = np.random.default_rng(0).normal(size=(3, 5)), np.eye(32)[0], np.eye(32)
    for angles in x:
        for i in range(4):
            state = (one - (one - on(i, "Z")) @ (one - on(i + 1, "Z")) / 2) @ state
        state = expm(sum(-0.5j * a * on(i, "Y") for i, a in enumerate(angles))) @ state
    energy = -sum(on(i, "Z") @ on(i + 1, "Z") for i in range(4)) - sum(on(i, "X") for i in range(5))
    found = jax.jit(task("Ising chain").score)(np.float32(x.ravel()))
    assert found == pytest.approx((state.conj() @ energy @ state).real, abs=1e-4)


def test_designs_score_as_published_and_infeasible_ones_do_not_count():
    published = {
        "spring": ([0.05169, 0.35673, 11.289], 0.012665),
        "cantilever": ([6.0161, 5.3092, 4.4944, 3.5015, 2.1527], 1.33996),
    }
    for name, (x, weight) in published.items():
        assert task(name).score(jnp.array(x)) == pytest.approx(weight, rel=1e-3)
        assert task(name).score(0.99 * jnp.array(x)) == np.inf


def drawn(rng, names, factor=1.0):
    """Gaps whose logarithms spread by 1, by more between the factors, and alike at both stops."""
    trend = np.linspace(-2, 2, SHAPE[0])[:, None, None]
    return {
        (name, shared): factor * np.exp(trend + rng.normal(size=(*SHAPE[:2], 1))).repeat(2, axis=2)
        for name in names
        for shared in (False, True)
    }


def test_the_interval_holds_19_times_in_20():
    rng, names = np.random.default_rng(0), ["PID", "production line", "dikes"]
    intervals = np.array([mean_gap(drawn(rng, names, 3), names).interval() for _ in range(600)])
    assert 0.92 < np.mean((intervals[:, 0] < 3) & (intervals[:, 1] > 3)) < 0.98


def test_families_weigh_the_same_whatever_their_size():
    gaps = {("PID", False): 2, ("PID", True): 8, ("regulator", False): 1, ("dikes", False): 8}
    gaps = {case: np.full(SHAPE, gap) for case, gap in gaps.items()}
    assert np.exp(mean_gap(gaps, ["PID", "regulator", "dikes"]).log) == pytest.approx(4)


@pytest.mark.parametrize(
    ("factor", "usual"), [(1, "unclear"), (0.6, "better"), (1.38, "worse"), (2, "FAILS")]
)
def test_the_verdict_follows_the_true_change(factor, usual):
    rng, names = np.random.default_rng(0), ["PID", "production line"]
    changes = [
        mean_gap(drawn(rng, names, factor), names).over(mean_gap(drawn(rng, names), names))
        for _ in range(100)
    ]
    assert sum(verdict(change) == usual for change in changes) > (95 if usual != "worse" else 60)


def test_gaps_have_a_floor_and_a_cap_and_faults_are_counted():
    scale = Scale.of(start=12.0, best=2.0, floor=None)
    np.testing.assert_allclose(scale.gaps([2, 3, 1e9, np.inf]), [1e-3, 1, 100, 100])
    record = {"scores": [[[99, 2], [2, 13]], [[2, 2.5], [2, 12]]], "converged": [0, 2]}
    assert scale.faults(record) == [0.25, 0.25]
    record = {"scores": [[[2, np.inf]] * 4], "converged": [], "infeasible": [0]}
    assert scale.faults(record) == [1, 0.75]


@pytest.mark.parametrize(("share", "word"), [(0.03, "holds"), (0.12, "FAILS"), (0, "holds")])
def test_a_clear_rise_of_either_share_of_faulty_answers_fails(share, word):
    for new in ([share, 0], [0, share]):
        assert verdict_on_shares(np.array(new), np.array([0.02, 0.02]), [400, 400], 3) == word


def record(score, start=100.0):
    return {"setup": [start, 1, 1], "scores": np.full(SHAPE, score).tolist(), "converged": []}


@pytest.fixture
def two_problems(monkeypatch, tmp_path):
    """Both have the least score 0. SNES is the best peer on one, and CMA_ES on the other."""
    monkeypatch.setattr(ledger, "FOLDER", tmp_path)
    winners = {"sphere, additive": "SNES", "ellipsoid, Cauchy": "CMA_ES"}
    for name, winner in winners.items():
        peers = {
            (p, name, False, 0, n): record(50 - 48 * (p == winner)) for p, n in runs.PEERS.items()
        }
        ledger.write("scoreboard", peers, "a")
    return [(name, False) for name in winners]


def test_the_unit_is_the_gap_of_each_problems_best_peer(two_problems):
    ours = dict(zip(two_problems, (record(1), record(128)), strict=True))
    scored = board.Board(ours, {two_problems[0]: record(4)}, workers=0)
    _, family, overall = scored.families()
    assert np.exp(family[1].log) == pytest.approx(32**0.5) and overall[1:] == family[1:]
    assert family[-3:] == ["50.0%", "0.0%", "0.0%"]
    _, (_, change, word, _), _ = scored.verdicts(3)
    assert np.exp(change.log) == pytest.approx(0.25) and word == "better"
    stored = dict(zip(two_problems, (record(64), record(64)), strict=True))
    assert board.Board(ours, stored, workers=0).losses(3) == ["ellipsoid, Cauchy 2 (2 to 2)"]


def test_a_whole_family_fails_if_it_is_clearly_worse_than_in_a_release(monkeypatch, tmp_path):
    monkeypatch.setattr(ledger, "FOLDER", tmp_path)
    cases = [("quartic, long", False), ("asymmetric, long", False)]
    peers = {(p, *case, 0, n): record(50) for case in cases for p, n in runs.PEERS.items()}
    ledger.write("scoreboard", peers)

    def verdicts(cases):
        ours, released = ({case: record(gap) for case in cases} for gap in (1.1, 1))
        _, family, _ = board.Board(ours, ours, 0, {"release": released}).verdicts(3)
        return family[2::2]

    assert verdicts(cases) == ["unclear", "FAILS"] and verdicts(cases[:1]) == ["unclear", ""]


def test_runs_on_a_changed_problem_are_refused(two_problems):
    with pytest.raises(SystemExit, match="'sphere, additive' has changed"):
        board.Board({two_problems[0]: record(1, start=90.0)}, {}, workers=0)


def test_the_command_fails_for_a_default_without_its_averaging():
    strategy = "default; strategies.mirrored.update._WINDOW=0"
    options = [
        "--only",
        "sphere, additive",
        "--errors",
        "5",
        "--workers",
        "1",
        "--strategy",
        strategy,
    ]
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.scoreboard", *options],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "| FAILS |" in done.stdout, done.stderr
