"""Linear algebra at full precision, and the covariance matrix of the CMA family."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.utils.batching import VECTOR_WIDTH, when
from jaxes.utils.pytree import Scalar, frozen, is_traced, select

# jaxlib spreads a batched LAPACK call over its thread pool from about 200,000 flops, and waits for
# the parts. When as many calls wait as the pool has threads, none returns.
LAPACK_FLOPS = 150_000
CHEAP_SIDE = 64  # up to which an accelerator works on a matrix sooner than it branches around it
NEVER = 0  # as the period of the factorisations, it leaves them out of the compiled program
# On a CPU, the columns of a product that fill no whole vector take as long as all the others.
_RAGGED_WIDTHS = frozenset(
    width for width in range(VECTOR_WIDTH, 8 * VECTOR_WIDTH) if width % VECTOR_WIDTH
)


def dot(a: Array, b: Array) -> Array:
    """A matrix product that accelerators do not round to TF32 or bfloat16."""
    if a.ndim == b.ndim == 2 and len(a) >= VECTOR_WIDTH and b.shape[1] in _RAGGED_WIDTHS:
        return _ragged_product(a, b)
    return _product(a, b)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


@jax.jit
def _ragged_product(a: Array, b: Array) -> Array:
    def padded(a: Array, b: Array) -> Array:
        return _product(a, jnp.pad(b, ((0, 0), (0, -b.shape[1] % VECTOR_WIDTH))))[:, : b.shape[1]]

    return jax.lax.platform_dependent(a, b, cpu=padded, default=_product)


def _in_small_batches(fn: Callable[..., Array], flops: Callable[..., int]) -> Callable[..., Array]:
    """Under vmap on CPU, split the LAPACK routine `fn` into calls that stay on their thread."""

    @jax.custom_batching.custom_vmap
    def stacked(*stacks: Array) -> Array:
        size = max(1, LAPACK_FLOPS // max(1, flops(*(stack.shape[1:] for stack in stacks))))
        count = len(stacks[0])
        if count <= size:
            return fn(*stacks)

        def split(*stacks: Array) -> Array:
            even = max(k for k in range(1, size + 1) if count % k == 0)
            parts = [stack.reshape(-1, even, *stack.shape[1:]) for stack in stacks]
            out = jax.lax.map(lambda part: fn(*part), parts)
            return out.reshape(count, *out.shape[2:])

        return jax.lax.platform_dependent(*stacks, cpu=split, default=fn)

    @stacked.def_vmap
    def _(size: int, batched: list[bool], *stacks: Array) -> tuple[Array, bool]:
        full = [
            stack if has_axis else jnp.broadcast_to(stack, (size, *stack.shape))
            for stack, has_axis in zip(stacks, batched, strict=True)
        ]
        out = stacked(*(stack.reshape(-1, *stack.shape[2:]) for stack in full))
        return out.reshape(size, -1, *out.shape[1:]), True

    return lambda *matrices: stacked(*(matrix[None] for matrix in matrices))[0]


_cholesky = _in_small_batches(
    functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False), lambda a: a[0] ** 3 // 3
)


def _triangular_solver(transpose: bool) -> Callable[[Array, Array], Array]:
    routine = functools.partial(
        jax.lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose
    )
    solve = _in_small_batches(routine, lambda a, b: a[0] ** 2 * b[1])
    return lambda factor, right: solve(factor, right.reshape(len(right), -1)).reshape(right.shape)


# factor⁻¹·right and factor⁻ᵀ·right, for a lower triangular factor and a vector or matrix.
solve_lower, solve_upper = _triangular_solver(False), _triangular_solver(True)


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor; NaN if `matrix` is not positive definite."""
    return _cholesky(matrix)


def _packed_eigh(matrices: Array) -> Array:
    vectors, values = jax.lax.linalg.eigh(matrices, symmetrize_input=False)
    return jnp.concatenate([values[:, None], vectors], axis=1)


_eigh = _in_small_batches(_packed_eigh, lambda a: 10 * a[0] ** 3)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    packed = _eigh(matrix)
    return packed[0], packed[1:]


@frozen
class Covariance:
    """C = A·M·Aᵀ, where samples are drawn with A and updates gather in M.

    M stays near the identity and is folded into A from time to time. C itself is never formed, so
    float32 copes with condition numbers at which it could not factorise C.
    """

    factor: Array  # A, lower triangular
    pending: Array  # M
    spread: Array  # the standard deviation of each coordinate of a sample
    path: Array | None = None  # A⁻¹·p, for a vector p that must outlast changes of A

    @staticmethod
    def identity(n: int, dtype: jnp.dtype) -> "Covariance":
        eye = jnp.eye(n, dtype=dtype)
        return Covariance(eye, eye, jnp.ones(n, dtype))

    def colour(self, z: Array) -> Array:
        """CompiledRound standard normal rows into rows with covariance A·Aᵀ."""
        return dot(z, self.factor.T)

    def stretched(self, factors: Array) -> "Covariance":
        """C ← D·C·D, for the diagonal matrix D of `factors`."""
        return replace(self, factor=factors[:, None] * self.factor, spread=factors * self.spread)

    def blend(self, keep: Scalar, moment: Array) -> "Covariance":
        """C ← keep·C + A·moment·Aᵀ, for a `moment` of the standard normal draws."""
        return replace(self, pending=keep * self.pending + moment)

    def refactorise_every(
        self, period: Scalar, generation: Array, allowed: Scalar = True
    ) -> "Covariance":
        """Refactorise if that is `allowed` and `generation` is a multiple of `period`."""
        if not is_traced(period) and period == NEVER:
            return self
        return self.refactorise(allowed & (generation % period == 0))

    def refactorise(self, due: Scalar) -> "Covariance":
        """If `due`, make A the Cholesky factor of C. A failure drops the pending updates."""

        def fold(old: Covariance) -> Covariance:
            root = cholesky(old.pending)
            factor = dot(old.factor, root)
            path = None if old.path is None else solve_lower(root, old.path)
            spread = jnp.sqrt(jnp.sum(factor**2, axis=1))
            eye = jnp.eye(len(factor), dtype=factor.dtype)
            sound = jnp.all(jnp.isfinite(spread) & (spread > 0))
            return select(sound, Covariance(factor, eye, spread, path), replace(old, pending=eye))

        return when(due, fold, self, cheap=len(self.factor) <= CHEAP_SIDE)
