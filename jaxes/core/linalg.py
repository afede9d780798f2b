"""Linear algebra at full precision, and the covariance matrix of the CMA family."""

import functools
import sys
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array

from jaxes.utils.batching import VECTOR_WIDTH, when
from jaxes.utils.pytree import Scalar, frozen, is_traced, select

# From about 200,000 flops, jaxlib 0.10 spreads a batched LAPACK call over its thread pool, and
# waits for the parts. When as many calls wait as the pool has threads, none returns. So batches are
# split into calls of at most this many flops. Other versions do not deadlock, and need no limit.
LAPACK_FLOPS = 150_000 if jaxlib.__version__.startswith("0.10.") else sys.maxsize
# Up to this dimension, an accelerator works on a matrix faster than it branches around that work.
CHEAP_SIDE = 64
NEVER = 0  # As the period of the factorisations, this leaves them out of the compiled program.
# On a CPU, the columns of a product that fill no whole vector take as long as all the others.
# Products of these widths are therefore padded.
_RAGGED_WIDTHS = frozenset(
    width for width in range(VECTOR_WIDTH, 8 * VECTOR_WIDTH) if width % VECTOR_WIDTH
)


def dot(a: Array, b: Array) -> Array:
    """Return the matrix product, without letting an accelerator round it to TF32 or bfloat16."""
    if a.ndim == b.ndim == 2 and len(a) >= VECTOR_WIDTH and b.shape[1] in _RAGGED_WIDTHS:
        return _ragged_product(a, b)
    return _product(a, b)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


@jax.jit
def _ragged_product(a: Array, b: Array) -> Array:
    """Return the product. On a CPU, the rows of `b` are first padded to whole vectors."""

    def padded(a: Array, b: Array) -> Array:
        return _product(a, jnp.pad(b, ((0, 0), (0, -b.shape[1] % VECTOR_WIDTH))))[:, : b.shape[1]]

    return jax.lax.platform_dependent(a, b, cpu=padded, default=_product)


def _in_small_batches(
    routine: Callable[..., Array], flops: Callable[..., int]
) -> Callable[..., Array]:
    """Wrap a LAPACK routine so that, under vmap on CPU, each call stays on its own thread.

    Args:
        routine: A function of stacks of matrices, which returns one stack.
        flops: Returns the cost of one entry of the stacks, given the shapes of its matrices.

    Returns:
        The routine as a function of single matrices.
    """

    @jax.custom_batching.custom_vmap
    def stacked(*stacks: Array) -> Array:
        most = max(1, LAPACK_FLOPS // max(1, flops(*(stack.shape[1:] for stack in stacks))))
        count = len(stacks[0])
        if count <= most:
            return routine(*stacks)

        def split(*stacks: Array) -> Array:
            per_call = max(k for k in range(1, most + 1) if count % k == 0)
            parts = [stack.reshape(-1, per_call, *stack.shape[1:]) for stack in stacks]
            out = jax.lax.map(lambda part: routine(*part), parts)
            return out.reshape(count, *out.shape[2:])

        return jax.lax.platform_dependent(*stacks, cpu=split, default=routine)

    # Each vmap merges its axis into that of the stacks, so `stacked` sees how many matrices there
    # are in all.
    @stacked.def_vmap
    def _(size: int, batched: list[bool], *stacks: Array) -> tuple[Array, bool]:
        broadcast = [
            stack if has_axis else jnp.broadcast_to(stack, (size, *stack.shape))
            for stack, has_axis in zip(stacks, batched, strict=True)
        ]
        out = stacked(*(stack.reshape(-1, *stack.shape[2:]) for stack in broadcast))
        return out.reshape(size, -1, *out.shape[1:]), True

    return lambda *matrices: stacked(*(matrix[None] for matrix in matrices))[0]


_cholesky = _in_small_batches(
    functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False), lambda a: a[0] ** 3 // 3
)


def _triangular_solver(transpose: bool) -> Callable[[Array, Array], Array]:
    """Return a function of a lower triangular `factor` and of a vector or matrix `right`."""
    routine = functools.partial(
        jax.lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose
    )
    solve = _in_small_batches(routine, lambda a, b: a[0] ** 2 * b[1])
    return lambda factor, right: solve(factor, right.reshape(len(right), -1)).reshape(right.shape)


solve_lower = _triangular_solver(transpose=False)  # This returns factor⁻¹·right.
solve_upper = _triangular_solver(transpose=True)  # This returns factor⁻ᵀ·right.


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor, or NaN if `matrix` is not positive definite."""
    return _cholesky(matrix)


def _packed_eigh(matrices: Array) -> Array:
    """Return each matrix's eigenvalues as a row above its eigenvectors, so as to have one array."""
    vectors, values = jax.lax.linalg.eigh(matrices, symmetrize_input=False)
    return jnp.concatenate([values[:, None], vectors], axis=1)


_eigh = _in_small_batches(_packed_eigh, lambda a: 10 * a[0] ** 3)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    packed = _eigh(matrix)
    return packed[0], packed[1:]


@frozen
class Covariance:
    """A covariance matrix C = A·M·Aᵀ, where samples are drawn with A and updates gather in M.

    M stays near the identity, and is folded into A from time to time. C itself is never formed, so
    float32 copes with condition numbers at which it could not factorise C.

    Attributes:
        factor: A, which is lower triangular.
        pending: M, which holds the updates since the last factorisation.
        spread: The standard deviation of each coordinate of a sample, in units of σ.
        path: A⁻¹·p, for a vector p that must outlast changes of A, such as an evolution path.
    """

    factor: Array
    pending: Array
    spread: Array
    path: Array | None = None

    @staticmethod
    def identity(n: int, dtype: jnp.dtype) -> "Covariance":
        """Return C = I in dimension `n`, without a path."""
        eye = jnp.eye(n, dtype=dtype)
        return Covariance(factor=eye, pending=eye, spread=jnp.ones(n, dtype))

    def colour(self, z: Array) -> Array:
        """Turn standard normal rows into rows with covariance A·Aᵀ."""
        return dot(z, self.factor.T)

    def stretched(self, factors: Array) -> "Covariance":
        """Return D·C·D, where D is the diagonal matrix of `factors`."""
        return replace(self, factor=factors[:, None] * self.factor, spread=factors * self.spread)

    def blend(self, keep: Scalar, moment: Array) -> "Covariance":
        """Return keep·C + A·moment·Aᵀ, for a second `moment` of the standard normal draws."""
        return replace(self, pending=keep * self.pending + moment)

    def refactorise_every(
        self, period: Scalar, generation: Array, allowed: Scalar = True
    ) -> "Covariance":
        """Refactorise if that is `allowed` and `generation` is a multiple of `period`."""
        if not is_traced(period) and period == NEVER:
            return self
        return self.refactorise(allowed & (generation % period == 0))

    def refactorise(self, due: Scalar) -> "Covariance":
        """If `due`, make A the Cholesky factor of C, and M the identity.

        If the factorisation fails, A stays as it is, and the pending updates are dropped.
        """

        def fold(old: Covariance) -> Covariance:
            root = cholesky(old.pending)
            factor = dot(old.factor, root)
            path = None if old.path is None else solve_lower(root, old.path)
            spread = jnp.sqrt(jnp.sum(factor**2, axis=1))
            eye = jnp.eye(len(factor), dtype=factor.dtype)
            succeeded = jnp.all(jnp.isfinite(spread) & (spread > 0))
            folded = Covariance(factor=factor, pending=eye, spread=spread, path=path)
            return select(succeeded, folded, replace(old, pending=eye))

        return when(due, fold, self, cheap=len(self.factor) <= CHEAP_SIDE)
