"""Swing a pendulum up by model-predictive control: `python examples/controller.py`.

At every step the controller improves a plan of torques, applies the first one, and shifts the plan.
The whole control loop is one `lax.scan`.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax import Array

import jaxes

TIME_STEP = 0.05  # in seconds
HORIZON = 20  # the steps of a plan
GENERATIONS = 5  # of the search, in each step
MOST_TORQUE = 2.0  # too little to lift the pendulum without a swing
ES = jaxes.CMA(population_size=32)


def move(pendulum: Array, torque: Array) -> tuple[Array, Array]:
    """Return the next angle and speed, and the cost of this step. The angle is 0 when upright."""
    angle, speed = pendulum
    speed = jnp.clip(speed + TIME_STEP * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
    angle = (angle + TIME_STEP * speed + jnp.pi) % (2 * jnp.pi) - jnp.pi
    return jnp.stack([angle, speed]), angle**2 + 0.1 * speed**2 + 0.001 * torque**2


def cost_of_plan(plan: Array, pendulum: Array) -> Array:
    return jax.lax.scan(move, pendulum, plan)[1].sum()


def control(carry: tuple, _: None) -> tuple[tuple, tuple]:
    """Plan from the pendulum's present state, and apply the plan's first torque."""
    search, pendulum = carry

    def generation(search: jaxes.State, _: None) -> tuple[jaxes.State, None]:
        batch = ES.ask(search)
        costs = jax.vmap(cost_of_plan, (0, None))(batch.x, pendulum)
        return ES.tell(search, batch, costs)[0], None

    search, _ = jax.lax.scan(generation, search, length=GENERATIONS)
    plan = search.x
    pendulum, _ = move(pendulum, plan[0])
    # The rest of the plan is the best guess for the next step, but its old costs no longer hold.
    search = ES.recenter(search, jnp.append(plan[1:], 0), sigma=0.5)
    return (search, pendulum), (pendulum[0], plan[0])


def swing_up(steps: int = 120) -> tuple[Array, Array]:
    """Return the angle and the torque at each step, from the hanging pendulum on."""
    search = ES.init(0, jnp.zeros(HORIZON), sigma0=1.0, bounds=(-MOST_TORQUE, MOST_TORQUE))
    return jax.lax.scan(control, (search, jnp.array([jnp.pi, 0.0])), length=steps)[1]


def draw(angles: Array, torques: Array) -> None:
    figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
    seconds = TIME_STEP * jnp.arange(len(angles))
    top.plot(seconds, jnp.cos(angles))
    top.set(ylabel="height of the tip")
    bottom.step(seconds, torques)
    bottom.set(xlabel="seconds", ylabel="torque")
    figure.savefig("controller.png")


if __name__ == "__main__":
    draw(*swing_up())
