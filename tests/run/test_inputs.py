"""What users hand over gives the clean input's result, or an error that names the cause."""

import dataclasses
import decimal
import fractions

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxes
from jaxes import Status
from jaxes.space.space import Start
from jaxes.utils.values import as_value, as_values
from tests.helpers import Counted, assert_same, sphere, squares

pandas = pytest.importorskip("pandas")
X0 = np.full(5, 2.0)


def minimize(fn, x0=X0, max_evals=60, **options):
    return jaxes.minimize(fn, x0, jaxes.CMSA(), max_evals=max_evals, **{"jit": False} | options)


class Tensor:
    """As much of a torch tensor as jaxes meets."""

    def __init__(self, data, attached=True):
        self.data, self.attached = np.asarray(data), attached
        self.shape, self.dtype, self.item = self.data.shape, "torch.float64", self.data.item

    def __array__(self, dtype=None, copy=None):
        if self.attached:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")
        return self.data

    def detach(self):
        return Tensor(self.data, attached=False)

    def cpu(self):
        return self


SCALARS = [float, np.float64, np.array, fractions.Fraction, decimal.Decimal, Tensor, np.ma.array]
SCALARS += [lambda v: np.array([[v]]), lambda v: pandas.Series([v])]
FAILURES = [np.nan, np.inf, -np.inf, np.ma.masked, np.ma.array([0.0], mask=True), 10**400]


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(SCALARS))
def test_whatever_float_takes_is_a_number(value, kind):
    assert as_value(kind(value)) == value


@given(
    st.lists(st.one_of(st.floats(-1e9, 1e9), st.none()), min_size=1, max_size=5),
    st.sampled_from(FAILURES),
)
def test_values_and_failures_in_any_container(values, failure):
    clean = np.array([np.inf if v is None else v for v in values])
    masked = np.ma.array(np.where(clean == np.inf, 0, clean), mask=clean == np.inf)
    marked = [failure if v is None else v for v in values]
    for given_ in (values, marked, masked, masked[:, None], [*masked], Tensor(clean)):
        np.testing.assert_array_equal(as_values(given_, len(values)), clean)
        assert as_values(given_, len(values) + 1) is None


@pytest.mark.parametrize(
    ("value", "advice"),
    [((1.0, {}), "has_aux=True"), (None, "NaN"), (np.ones(2), "sum"), (np.array(1j), "complex")],
)
def test_what_is_no_number_names_the_mend(value, advice):
    with pytest.raises(ValueError, match=advice):
        minimize(lambda x: value)


def test_a_masked_value_is_a_failure_on_every_path():
    def failing_with(failure):
        return minimize(lambda x: failure if x[0] < 1.5 else squares(x), target=0)

    assert_same(failing_with(np.ma.masked), failing_with(np.nan))
    assert minimize(lambda x: 10**20, max_evals=12).best_value == 1e20
    values, es = np.ma.array(np.arange(12.0), mask=np.arange(12) == 0), jaxes.CMSA()
    optimizer, state = jaxes.Optimizer(X0, es), es.init(0, X0)
    optimizer.ask()
    optimizer.tell(values)
    for told in (optimizer.result, es.tell(state, es.ask(state), values)[0]):
        assert (told.best_value, told.num_failed) == (1, 1)


SIDE = st.one_of(st.none(), st.floats(1, 9, width=32))


@given(st.lists(st.tuples(SIDE, SIDE), min_size=1, max_size=4), st.sampled_from(range(4)))
def test_bounds_in_any_layout_are_read_rightly_or_refused(reaches, form):
    lower, upper = [a and -a for a, _ in reaches], [b for _, b in reaches]
    clean = np.array(
        [[v or sign * np.inf for v in side] for side, sign in ((lower, -1), (upper, 1))]
    )
    x0, names = np.zeros(len(reaches)), "abcd"[: len(reaches)]
    bounds = [(lower, upper), clean, np.array([lower, upper], object), None][form]
    if bounds is None:
        x0 = dict.fromkeys(names, 0.0)
        bounds = tuple(dict(zip(names, side, strict=True)) for side in (lower, upper))
    try:
        np.testing.assert_array_equal(Start.read(x0, 1.0, bounds).bounds, clean)
    except ValueError as error:
        assert len(reaches) == 2 and "pair a coordinate" in str(error)


@given(
    st.lists(st.integers(1, 3), max_size=3),
    st.sampled_from([np.asarray, Tensor, lambda x: x.tolist(), lambda x: {"w": Tensor(x)}]),
)
def test_a_start_of_any_kind_and_shape(shape, kind):
    x0 = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    start = Start.read(kind(x0), 1.0, None)
    np.testing.assert_array_equal(jax.tree.leaves(start.layout.unflatten(start.x))[0], x0)


@pytest.mark.parametrize("jit", [False, True])
def test_a_series_keeps_its_labels(jit, tmp_path):
    x0, upper = pandas.Series({"mass": 2.0, "drag": 1.0}), pandas.Series({"drag": 2.0, "mass": 9.0})
    call = {"fn": lambda x: (x["mass"] - 4) ** 2 + (x["drag"] - 3) ** 2, "x0": x0, "jit": jit}
    call |= {"strategy": jaxes.CMSA(), "bounds": (0, upper), "checkpoint": tmp_path / "runs.npz"}
    jaxes.sweep(**call, num_runs=2, max_evals=520, record=True)
    runs = jaxes.sweep(**call, num_runs=2, max_evals=600, record=True)
    table = runs[0].to_dataframe("evaluations")
    values = call["fn"]({name: table[f"x.{name}"] for name in x0.index})
    np.testing.assert_allclose(table["value"], values, rtol=1e-6)
    assert runs[1].x.to_dict() == pytest.approx({"mass": 4, "drag": 2}, abs=0.01)
    np.testing.assert_array_equal(runs.to_dataframe()["x.drag"], runs.x["drag"])
    assert "x.mass" in runs[0].to_dataframe() and "mass" in repr(runs[0])
    assert jaxes.load(tmp_path / "runs.npz", like=x0).x.equals(runs.x)


def test_dataclasses_of_one_shape_stay_apart_and_a_plain_one_is_explained():
    first, second, plain = (dataclasses.make_dataclass(name, ["w"]) for name in "ABC")
    for kind in map(jax.tree_util.register_dataclass, (first, second)):
        assert type(jaxes.CMSA().init(0, kind(np.ones(2))).x) is kind
    with pytest.raises(TypeError, match="register_dataclass"):
        jaxes.CMSA().init(0, plain(np.ones(2)))


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("odd", [lambda x: None, lambda x: {"first": x[0]}])
def test_an_odd_metric_is_refused_at_once(odd, jit):
    with pytest.raises(TypeError, match="metric 'odd' must return a number"):
        minimize(sphere, metrics={"odd": odd}, jit=jit)


def test_paths_in_the_home_folder_and_through_links(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    minimize(Counted(), checkpoint="~/run.npz")
    (tmp_path / "link.npz").symlink_to(tmp_path / "run.npz")
    minimize(Counted(), max_evals=120, resume="~/run.npz").save("~/link.npz")
    assert (tmp_path / "link.npz").is_symlink() and jaxes.load("~/run.npz").num_evals > 100


def test_rows_are_told_in_any_order_and_survive_a_save(tmp_path):
    whole, piecemeal = (jaxes.Optimizer(X0, jaxes.CMSA()) for _ in range(2))
    points = piecemeal.ask()
    whole.tell(squares(whole.ask()))
    piecemeal.tell(squares(points[7]), rows=7)
    piecemeal.tell(squares(points[[9, 0]]), rows=[9, 0])
    piecemeal.result.save(tmp_path / "lab.npz")
    later = jaxes.Optimizer(X0, resume=tmp_path / "lab.npz")
    np.testing.assert_array_equal(later.ask(), points[later.rows])
    assert later.result.num_evals == 3 and len(later.rows) == len(later.keys) == 9
    for rows in ([7], [12], [1, 1], [-1], [1.0]):
        with pytest.raises(ValueError, match="open rows"):
            later.tell(np.zeros(len(rows)), rows=rows)
    later.tell(squares(later.ask()))
    np.testing.assert_array_equal(later.ask(), whole.ask())


def test_a_traced_option_is_asked_for_and_never_replaced_by_its_default(tmp_path):
    def run(tau, max_evals=60, **options):
        es = None if tau is None else jaxes.CMSA(tau=tau)
        return jaxes.minimize(sphere, np.float32(X0), es, max_evals=max_evals, **options)

    jax.jit(run)(0.25).save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="traced tau"):
        run(None, 120, resume=tmp_path / "run.npz")
    np.testing.assert_allclose(
        run(0.25, 120, resume=tmp_path / "run.npz").x, run(0.25, 120).x, 1e-3
    )


def test_a_run_that_a_tiny_budget_left_flat_reopens():
    flat = minimize(lambda x: 7.0, max_evals=27)
    assert flat.status is Status.FLAT
    assert minimize(Counted(), max_evals=600, resume=flat).best_value < 1
