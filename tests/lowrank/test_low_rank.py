"""An objective on factors, against the same objective on the built matrices."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxes
from examples import gpt2
from jaxes.lowrank.factors import Factors, Product
from jaxes.lowrank.groups import groups_of, is_low_rank, matrix_shape
from jaxes.run.compiled.tracing import trace
from jaxes.run.inputs.objective import Function
from jaxes.space.layout import Layout

pytestmark = pytest.mark.xdist_group("low rank")
ROWS, KEY = 3, jax.random.key(0)
RANDOM_PROGRAMS = 40


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def ways(fn, x0, rank=1, tolerance=2e-5, strictly=False):
    """Checks the values, and gives how the matrices were evaluated."""
    layout, rng = Layout.of(x0), np.random.default_rng(1)

    def draw(*shape):
        return jnp.asarray(0.3 * rng.normal(size=(ROWS, *shape)), layout.dtype)

    steps = tuple(
        Product(*(draw(rank, side) for side in matrix_shape(shape)))
        if is_low_rank(shape, rank)
        else draw(math.prod(shape))
        for shape in layout.shapes
    )
    by_group = tuple(
        jax.tree.map(lambda *own: jnp.stack(own, axis=1), *(steps[i] for i in group.leaves))
        for group in groups_of(layout.shapes, rank)
    )
    points = Factors(jnp.asarray(layout.flatten(x0)), by_group, layout.shapes, rank)
    keys, function = jax.random.split(KEY, ROWS), Function.of(fn)
    objective = trace(function, layout, KEY, (), rank=rank)
    traced = jax.jit(lambda points: objective.on_rows(points, keys, ()).values).trace(points)
    lowered = traced.lower()
    found = lowered.compile()(points)

    rows = [
        np.einsum("pka,pkb->pab", *step).reshape(ROWS, -1) if isinstance(step, Product) else step
        for step in steps
    ]
    plain = jax.jit(lambda x, key: function(layout.unflatten(x), key, ()))
    wanted = np.array(list(map(plain, points.base + np.hstack(rows), keys)))
    assert len(set(wanted)) == ROWS
    np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance)

    program, named = lowered.as_text(), jaxes.explain_low_rank(fn, x0, jaxes.LowRankES(rank=rank))
    told = [way for way in named.values() if way != "full steps"]
    matrices = [matrix_shape(shape) for shape in layout.shapes if is_low_rank(shape, rank)]
    text = str(traced.jaxpr)
    for (a, b), way in zip(matrices, told, strict=True):
        if matrices.count((a, b)) == 1:  # what it says is what the program does
            assert (f"[{ROWS},{rank},{a},{b}]" in text) == (way != "factors")
            assert (f"<{ROWS}x{a}x{b}x" in program) == (way != "factors") or not strictly
    return set(told)


X, V, IDS = normal(5, 6), normal(6), np.array([4, 0, 4, 2])


@jax.custom_jvp
def with_jvp(w):
    return jnp.tanh(X @ w)


with_jvp.defjvps(lambda tangent, *_: X @ tangent)
with_vjp = jax.custom_vjp(lambda w: jnp.tanh(X @ w))
with_vjp.defvjp(lambda w: (with_vjp(w), None), lambda _, g: (X.T @ g,))


def recur(w, v):
    return jnp.tanh(w @ jnp.tanh(v @ w))


FAST = {
    "dense": lambda w: X @ w,
    "transposed": lambda w: w.T @ V,
    "einsum": lambda w: jnp.einsum("ij,bi,j->b", w, X, normal(8)),
    "batched einsum": lambda w: jnp.einsum("ij,ijb->ib", w, normal(6, 8, 2)),
    "both axes summed": lambda w: jnp.tensordot(normal(6, 8), w),
    "heads": lambda w: jnp.einsum("bi,ihd->bhd", X, w.reshape(6, 2, 4)),
    "merged heads": lambda w: X @ w.reshape(2, 3, 8).reshape(6, 8),
    "new axes": lambda w: X[None] @ w[None, None][0],
    "gates": lambda w: (X @ w[:, :4]) * (X @ w[:, 4:]),
    "scaled": lambda w: X @ (2 * w / 3),
    "scaled by itself": lambda w: X @ (jnp.sum(V @ w) * w).T.T,
    "scaled rows out of range": lambda w: jnp.take(3 * w, jnp.array([1, 9]), 0, fill_value=2.0),
    "a bias in the last row": lambda w: X[:, :5] @ w[:-1] + (2 * w)[-1],
    "an empty slice": lambda w: X[:, :0] @ w[:0] + X @ w,
    "split": lambda w: math.prod(X @ part for part in jnp.split(w, 2, axis=1)),
    "split off a row": lambda w: X[:, 1:] @ jnp.split(w, [5])[0] + jnp.split(w, [5])[1],
    "joined columns": lambda w: X @ jnp.concatenate([w, w[:, :3], w[:6, 1:7].T], axis=1),
    "joined rows": lambda w: normal(9) @ jnp.concatenate([w, w[:3]]),
    "stacked": lambda w: lax.scan(lambda v, m: (recur(m, v), None), V, jnp.stack([w, w]))[0],
    "a layer by its number": lambda w: lax.fori_loop(
        0, 2, lambda i, v: recur(w.reshape(2, 3, 8)[i], v), V[:3]
    ),
    "scan over rows": lambda w: lax.scan(lambda total, row: (total * row, None), normal(8), w)[0],
    "L2 penalty": lambda w: X @ w + jnp.sum(w**2) + jnp.mean(0.5 * jnp.square(3 * w.T)),
    "norm": lambda w: X @ w / jnp.linalg.norm(w),
    "cast": lambda w: X @ lax.stop_gradient(w).astype(jnp.float32).copy(),
    "embedding": lambda w: w[jnp.asarray(IDS)],
    "columns": lambda w: w[:, jnp.asarray(IDS)],
    "entries": lambda w: w[jnp.asarray(IDS), jnp.asarray(IDS[::-1])],
    "one row": lambda w: w[jnp.argmax(V @ w) % 6],
    "rows out of range": lambda w: jnp.take(w, jnp.array([1, 9]), axis=0, fill_value=2.0),
    "clipped rows": lambda w: jnp.take(w, jnp.array([1, 9]), axis=0, mode="clip"),
    "jit": lambda w: X @ jax.jit(jnp.transpose)(w.T),
    "remat": jax.checkpoint(lambda w: jnp.tanh(X @ w)),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "gradient by the input": lambda w: jax.grad(lambda v: jnp.sum(recur(w, v)))(V),
    "scan": lambda w: lax.scan(lambda v, x: (recur(w, v + x),) * 2, V, X, reverse=True)[1],
    "scan that hands it on": lambda w: lax.fori_loop(0, 3, lambda _, c: (c[0], recur(*c)), (w, V))[
        1
    ],
    "while": lambda w: lax.while_loop(
        lambda c: c[0] < 3 + jnp.sign(jnp.sum(V @ w)), lambda c: (c[0] + 1, recur(w, c[1])), (0, V)
    )[1],
    "cond": lambda w: lax.cond(jnp.sum(V @ w) > 0, lambda: recur(w, V), lambda: w @ normal(8)),
}
BUILT = {
    "integer_pow": lambda w: X @ w + jnp.sum(w**3),
    "reduce_sum": lambda w: jnp.sum(w**2, axis=0),
    "concatenate": lambda w: X @ jnp.concatenate([w, X.T], axis=1),
    "reshape": lambda w: normal(8) @ w.reshape(8, 6),
    "convert_element_type": lambda w: X @ w.astype(jnp.float8_e4m3fn).astype(jnp.float32),
    "dot_general": lambda w: w @ w.T,
    "mul": lambda w: X @ (w * normal(6, 8)),
    "div": lambda w: X @ (1e-2 / w),
    "broadcast_in_dim": lambda w: jnp.broadcast_to(w, (2, 6, 8)),
    "cond": lambda w: lax.cond(
        True, lambda: X @ w, lambda: lax.while_loop(lambda _: True, jnp.sin, X @ w)
    ),
    "scan": lambda w: lax.scan(lambda m, _: (m + 1, None), w, length=2)[0],
    "tanh": lambda w: lax.scan(lambda v, _: (recur(jnp.tanh(w), v), None), V, length=2)[0],
}


def summed(array):
    return jnp.sum(jnp.sin(array) * normal(*array.shape))


@pytest.mark.parametrize("name", FAST)
def test_these_never_build_the_matrix(name):
    assert ways(lambda w: summed(FAST[name](w)), 0.3 * normal(6, 8), 2, strictly=True) == {
        "factors"
    }


@pytest.mark.parametrize("name", BUILT)
def test_anything_else_gets_it_built(name):
    assert ways(lambda w: summed(BUILT[name](w)), 0.3 * normal(6, 8)) == {f"built for {name}"}


def test_a_broadcast_that_permutes_the_axes_gets_it_built():
    def fn(w):
        return summed(V @ lax.broadcast_in_dim(w, (1, 6, 6), (2, 1))[0])

    try:
        jax.eval_shape(fn, normal(6, 6))
    except TypeError:
        pytest.skip("This JAX refuses such a broadcast.")
    assert ways(fn, normal(6, 6)) == {"built for broadcast_in_dim"}


@pytest.mark.parametrize("within", ["nothing", "scan", "while"])
def test_an_infinite_input_gives_the_values_of_the_built_matrix(within):
    """The NaN that factors would give is hidden here, so only the values can show it."""

    def layer(w):
        return jnp.nan_to_num(jnp.tanh(jnp.asarray(X).at[1, 2].set(jnp.inf) @ w))

    def fn(w):
        if within == "scan":
            return summed(lax.scan(lambda c, _: (c + layer(w), None), X @ w, length=2)[0])
        if within == "while":
            return summed(
                lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, layer(w)), (0, X @ w))[1]
            )
        return summed(layer(w))

    assert ways(fn, 0.1 * normal(6, 8)) == {"factors"}


def test_bfloat16_stays_on_factors():
    def fn(w):
        outputs = X.astype(w.dtype) @ w + w[0]
        return jnp.mean(outputs.astype(np.float32) ** 2) + jnp.mean(w**2)

    assert ways(fn, normal(6, 8).astype(jnp.bfloat16), tolerance=0.02) == {"factors"}


def test_float64_with_a_float32_leaf(x64):
    x0 = {"v": normal(6, 7), "w": np.float64(normal(6, 8))}
    assert ways(lambda x: summed(X @ x["w"]), x0, tolerance=1e-12) == {"factors"}
    assert ways(lambda x: summed(X @ x["w"]) + summed(X @ x["v"]), x0) == {"factors"}


def flax_model(name):
    nn = pytest.importorskip("flax.linen")

    class Layer(nn.Module):
        @nn.compact
        def __call__(self, x, _=None):
            return x + nn.Dense(6)(nn.gelu(nn.Dense(9)(x))), None

    return {
        "perceptron": (nn.Sequential([nn.Dense(8), nn.relu, nn.remat(nn.Dense)(7)]), X),
        "GRU": (nn.RNN(nn.GRUCell(8)), X[None]),
        "convolution": (nn.Sequential([nn.Conv(4, (3,)), nn.gelu, nn.Dense(7)]), X[None]),
        "stacked layers": (
            nn.scan(Layer, variable_axes={"params": 0}, split_rngs={"params": True}, length=3)(),
            X,
        ),
        "attention": (
            nn.Sequential([nn.Embed(5, 8), nn.MultiHeadAttention(2), nn.LayerNorm(), nn.Dense(7)]),
            IDS,
        ),
    }[name]


@pytest.mark.parametrize(
    "name", ["perceptron", "GRU", "convolution", "attention", "stacked layers"]
)
def test_flax_models(name):
    model, inputs = flax_model(name)
    x0 = jax.jit(model.init)(KEY, inputs)
    # The biases of attention have a row for each head, and so count as matrices.
    built = {"attention": {"built for add"}, "convolution": {"built for conv_general_dilated"}}
    found = ways(lambda x: summed(jax.tree.leaves(model.apply(x, inputs))[0]), x0)
    assert found == {"factors"} | built.get(name, set())
    named = jaxes.explain_low_rank(lambda x: summed(jax.tree.leaves(model.apply(x, inputs))[0]), x0)
    assert all(
        way == "factors"
        for leaf, way in named.items()
        if "kernel" in leaf and "layers_0" not in leaf
    )


def test_a_flax_nnx_model():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    graph, x0 = nnx.split(nnx.Sequential(nnx.Embed(5, 8, rngs=rngs), nnx.Linear(8, 7, rngs=rngs)))
    assert ways(lambda x: summed(nnx.merge(graph, x)(IDS)), x0) == {"factors"}


@pytest.mark.parametrize("name", ["perceptron", "GRU", "convolution", "attention"])
def test_equinox_models(name):
    eqx = pytest.importorskip("equinox")
    nn = eqx.nn
    model, apply = {
        "perceptron": lambda: (nn.MLP(6, 7, 8, 2, key=KEY), lambda m: jax.vmap(m)(X)),
        "GRU": lambda: (
            nn.GRUCell(6, 8, key=KEY),
            lambda m: lax.scan(lambda h, x: (m(x, h), None), jnp.zeros(8), X)[0],
        ),
        "convolution": lambda: (
            (nn.Conv1d(5, 4, 3, key=KEY), nn.Linear(16, 7, key=KEY)),
            lambda m: m[1](jax.nn.relu(m[0](X)).ravel()),
        ),
        "attention": lambda: (
            (nn.Embedding(5, 8, key=KEY), nn.MultiheadAttention(2, 8, key=KEY)),
            lambda m: m[1](*[jax.vmap(m[0])(IDS)] * 3),
        ),
    }[name]()
    x0, rest = eqx.partition(model, eqx.is_array)
    built = {"built for conv_general_dilated"} if name == "convolution" else set()
    assert ways(lambda x: summed(apply(eqx.combine(x, rest))), x0) == {"factors"} | built


def test_a_transformer_with_tied_embeddings():
    def logits(weights):
        return summed(gpt2.next_token_logits(weights, np.arange(10).reshape(2, 5))) / 100

    weights = gpt2.untrained(num_layers=2)
    assert ways(logits, weights, tolerance=1e-3) == {"factors", "built for add"}
    # Only the five rows of the positions' embedding that are added to the input are built.
    named = jaxes.explain_low_rank(logits, weights)
    assert [name for name, way in named.items() if "built" in way] == ["x['wpe.weight']"]


def random_program(rng, shape):
    """Some operations on a matrix, each perhaps within a call or a loop, and then a use of it."""

    def pick(options):
        return options[rng.integers(len(options))]

    def reshaped(w):
        sides = [pick([d for d in range(1, w.size + 1) if w.size % d == 0])]
        return w.reshape(pick([(*sides, -1), (-1, 1, *sides), (*w.shape[:-1], -1, 1)]))

    def sliced(w):
        axis = int(rng.integers(w.ndim))
        return lax.slice_in_dim(w, rng.integers(w.shape[axis]) // 2, None, pick([1, 2]), axis)

    def contracted(w):
        axes = tuple(map(int, rng.permutation(w.ndim)[: rng.integers(w.ndim + 1)]))
        cut = rng.integers(len(axes) + 1)
        other, own = normal(*(w.shape[i] for i in axes), 2), tuple(range(len(axes)))
        sides = [(w, axes[:cut], axes[cut:]), (other, own[:cut], own[cut:])][:: pick([1, -1])]
        operands, *numbers = zip(*sides, strict=True)
        return lax.dot_general(*operands, tuple(numbers))

    def taken(w):
        mode, index = pick(["fill", "clip", "wrap"]), jnp.asarray(rng.integers(-2, 9, (2, 2)))
        return jnp.take(w, index, int(rng.integers(w.ndim)), mode=mode, fill_value=0.5)

    def window(w):
        return lax.dynamic_slice(w, rng.integers(0, 5, w.ndim), [-(-d // 2) for d in w.shape])

    def split(w):
        axis = int(rng.integers(w.ndim))
        return pick([p for p in jnp.split(w, [rng.integers(w.shape[axis])], axis) if p.size])

    def joined(w):
        other = pick([w, w, w[::-1], normal(*w.shape), w.T if w.T.shape == w.shape else w])
        return pick([jnp.concatenate, jnp.stack])([w, other], int(rng.integers(w.ndim)))

    def broadcast(w):
        axes = sorted(map(int, rng.permutation(w.ndim + 1)[: w.ndim]))
        shape = [
            w.shape[axes.index(i)] if i in axes else pick([1, 1, 2]) for i in range(w.ndim + 1)
        ]
        return lax.broadcast_in_dim(w, shape, axes)

    def scaled(w):
        return pick([lambda: 2 * w, lambda: w / 3, lambda: w * jnp.sum(V), lambda: w.copy()])()

    def penalised(w):
        square = pick([jnp.square, lambda w: w**2, lambda w: w * w])(w)
        return 0.1 * jnp.mean(pick([scaled, lambda w: w])(square))

    def layered(rest):
        def scanned(w):
            return lax.scan(
                lambda c, m: (c / 2 + rest(m), None), 0.0, w, reverse=pick([True, False])
            )[0]

        return lambda w: scanned(w) if w.ndim > 1 else rest(w)

    def repeated(rest):
        return lambda w: lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + rest(w)), (0, 0.0)
        )[1]

    def looped(rest):
        return lambda w: lax.scan(lambda c, x: (c + x * rest(w), None), 0.0, V[:2])[0]

    def branched(rest):
        return lambda w: lax.cond(jnp.sum(V) > 0, rest, lambda w: -rest(w), w)

    def chain(depth):
        change = pick(
            [reshaped, sliced, split, joined, broadcast, scaled] * 2
            + [lambda w: w.transpose(rng.permutation(w.ndim))] * 3
            + [abs, lax.stop_gradient]
        )
        if not depth:
            use = pick([contracted, contracted, taken, window, penalised])
            return lambda w: summed(use(w))
        rest = pick([jax.jit, jax.checkpoint, looped, branched, layered, repeated, lambda f: f])(
            chain(depth - 1)
        )
        return lambda w: rest(change(w))

    closed = jax.make_jaxpr(chain(rng.integers(1, 5)))(normal(*shape))
    return lambda w: jax.extend.core.jaxpr_as_fun(closed)(w)[0] + 0.1 * jnp.sum(V @ w)


def test_random_programs():
    found = []
    for seed in range(RANDOM_PROGRAMS):
        shape = [(6, 8), (6, 6), (2, 6, 4)][seed % 3]
        program = random_program(np.random.default_rng(seed), shape)
        found.append(ways(program, normal(*shape), 1 + seed % 2, 1e-4))
    assert 1 / 3 <= found.count({"factors"}) / RANDOM_PROGRAMS < 1
