"""The statistical test that shows a point to meet `aux_constraints` under noise.

A *feasibility test* evaluates one point many times, with fresh keys. The point passes if the mean
of each constraint g lies clearly below 0. Three things keep the chance of a false pass under 5%:

- Each test gets a share of that chance which equals its share of the run's evaluations. So the
  shares of all tests add up to at most 1, however many there are.
- A rare, large value makes a mean look precise for as long as it has not occurred. So the test does
  not use the variance that it has seen, but the one that g would have if rare values lifted its
  mean to 0. For an indicator this is Wilson's score test.
- The size of such a value is taken from other points too, so equal samples prove nothing.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxes.utils.pytree import frozen, select
from jaxes.wrappers.moments import Moments

_ERROR = 0.05  # The chance that any test of a run passes a point that is infeasible.


@frozen
class Spikes:
    """The largest values that some evaluations have shown, for each constraint.

    Attributes:
        height: How far they rose above the mean, or 0 if all values were equal.
        spacing: The evaluations from one to the next, if they alone caused the variance.
    """

    height: Array
    spacing: Array

    @staticmethod
    def of(moments: Moments, highest: Array) -> "Spikes":
        """Measure them from the `moments` of the loss and g, and the `highest` value of each g."""
        deviation = moments.deviation[..., 1:]
        has_varied = (deviation > 0) & (highest < jnp.inf)
        height = jnp.where(has_varied, highest - moments.mean[..., 1:], 0)
        return Spikes(height, jnp.where(has_varied, (height / deviation) ** 2, 0))

    def or_worse(self, others: "Spikes") -> "Spikes":
        """Return for each constraint these spikes or the `others`, whichever hide longer."""
        hides_more = others.height * others.spacing > self.height * self.spacing
        return select(hides_more | (self.height == 0), others, self)

    def after_repeat(self, fall: Array) -> "Spikes":
        """Return the spikes, given by how much a repeat of the highest sample came out lower.

        If it hardly did, its point was to blame and no rare event. The spacing then shrinks, so
        that a test in which the constraint varies soon outweighs these spikes.
        """
        share = jnp.nan_to_num(jnp.minimum(abs(fall) / self.height, 1), nan=1)
        return Spikes(self.height, share**2 * self.spacing)

    def merge(self, test: "FeasibilityTest", age: Array) -> "Spikes":
        """Return the spikes of `test` instead, where they outweigh what it may have missed."""
        seen = Spikes.of(test.moments, test.highest)
        return select(seen.height >= test.missed_height(self, test.quantile(age)), seen, self)


@frozen
class FeasibilityTest:
    """The evaluations of one point. The methods also take several tests along a leading axis.

    Attributes:
        point: The point, in the strategy's coordinates.
        moments: The moments of its evaluations. Column 0 is the loss, and the others are g.
        highest: The highest value of each constraint.
        violation: The point's violation of the user's other `constraints`.
    """

    point: Array
    moments: Moments
    highest: Array
    violation: Array

    @staticmethod
    def of(point: Array, count: int) -> "FeasibilityTest":
        """Return a test of `count` constraints at `point`, with no evaluation yet."""
        return FeasibilityTest(
            point=point,
            moments=Moments.none(1 + count, point.dtype),
            highest=jnp.full(count, -jnp.inf, point.dtype),
            violation=jnp.zeros((), point.dtype),
        )

    def with_rows(self, moments: Moments, highest: Array, violation: Array) -> "FeasibilityTest":
        """Add a round's evaluations. The arguments are the attributes of that round alone."""
        return FeasibilityTest(
            point=self.point,
            moments=self.moments.merge(moments),
            highest=jnp.maximum(self.highest, highest),
            violation=jnp.maximum(self.violation, violation),
        )

    @property
    def g(self) -> Array:
        """The mean of each constraint."""
        return self.moments.mean[..., 1:]

    @property
    def errors(self) -> Array:
        """The standard errors of the mean loss and of the constraints' means."""
        return self.moments.deviation / jnp.sqrt(self.moments.count)

    @property
    def cautious_loss(self) -> Array:
        """The mean loss plus its standard error, by which a longer test wins a near tie."""
        return self.moments.mean[..., 0] + self.errors[..., 0]

    @property
    def distance(self) -> Array:
        """How far the point seems to lie outside, by which points that do not pass are compared."""
        excess = jnp.maximum(self.g + self.errors[..., 1:], 0)
        has_values = (self.moments.count[..., 1:] > 0) & (self.highest < jnp.inf)
        return self.violation + jnp.sum(jnp.where(has_values, excess, jnp.inf), axis=-1)

    def shortfall(self, spikes: Spikes, age: Array, strictness: float = 1) -> Array:
        """Return by how much the test fails to show that the point is feasible, or 0 if it passes.

        Args:
            spikes: The spikes that other points have shown.
            age: The number of evaluations that the run has made.
            strictness: A factor on the standard errors that a pass takes.
        """
        count = self.moments.count[..., 1:]
        z = strictness * self.quantile(age)
        height = Spikes.of(self.moments, self.highest).height
        height = jnp.maximum(height, self.missed_height(spikes, z))
        # The margin δ solves δ² = z²·(variance + δ·height)/count.
        half = z**2 * height / (2 * count)
        margin = half + jnp.sqrt(half**2 + (z * self.errors[..., 1:]) ** 2)
        has_worked = (count > 0) & (self.moments.count[..., :1] > 0) & (self.highest < jnp.inf)
        bounds = jnp.where(has_worked, self.g + margin, jnp.inf)
        return self.violation + jnp.sum(jnp.maximum(bounds, 0), axis=-1)

    def missed_height(self, spikes: Spikes, z: Array) -> Array:
        """Return the height of other points' `spikes` that this test may have missed by chance.

        It fades once the test is far longer than their spacing, provided that the test has seen
        the constraint vary, and so has a height of its own to go by.
        """
        count = self.moments.count[..., 1:]
        height, spacing = (jnp.broadcast_to(part, count.shape) for part in vars(spikes).values())
        has_varied = self.moments.deviation[..., 1:] > 0
        return jnp.where(has_varied, jnp.exp(-count / (z**2 * spacing)), 1) * height

    def clearly_violated(self, age: Array) -> Array:
        """Return for each constraint whether its mean is clearly above 0."""
        return (self.g > self.quantile(age) * self.errors[..., 1:]) | (self.highest == jnp.inf)

    def share_towards(self, outside: "FeasibilityTest", margin: Array, noisy: Array) -> Array:
        """Return how far the way to an `outside` point keeps the constraints inside their targets.

        A target lies `margin` standard deviations below 0, and one standard error of the measured g
        further. Both g and its standard deviation are taken to change linearly on the way, as in
        the method of false position. That fails for a `noisy` constraint that has not varied here,
        such as a tiny chance, so the way is halved.
        """
        here, there = (
            test.g + test.errors[1:] + margin * test.moments.deviation[1:]
            for test in (self, outside)
        )
        shares = jnp.where(there > 0, jnp.minimum(here, 0) / (here - there), 1)
        is_hidden = noisy & (self.moments.deviation[1:] == 0)
        shares = jnp.where(is_hidden, jnp.maximum(shares, 1 / 2), shares)
        return jnp.min(jnp.nan_to_num(shares), initial=1)

    def quantile(self, age: Array) -> Array:
        """Return the standard errors that this test's share of the chance of an error asks for."""
        return -ndtri(_ERROR * jnp.clip(self.moments.count[..., :1], 1, age) / age)
