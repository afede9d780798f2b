"""Tune a player on wins and losses alone: `python examples/game.py`.

In the dice game Pig, a player rolls as often as they dare, and then banks the sum. A 1 loses that
sum and the turn. The first to 100 wins. Our rival always banks at 20, which is hard to beat.
"""

import jax
import jax.numpy as jnp
from jax import Array

import jaxes

GOAL, RIVAL_BANKS_AT = 100, 20


def enough(player: dict[str, Array], own: Array, other: Array) -> Array:
    """The sum at which our player banks, given both scores."""
    lead, progress = (own - other) / GOAL, jnp.maximum(own, other) / GOAL
    return player["base"] + player["lead"] * lead + player["endgame"] * progress**4


def wins(player: dict[str, Array], key: Array) -> Array:
    """1 or 0, from one game. A coin decides who begins."""
    coin, dice = jax.random.split(key)

    def roll(game: tuple) -> tuple:
        scores, turn, pot, count = game
        die = jax.random.randint(jax.random.fold_in(dice, count), (), 1, 7)
        pot = jnp.where(die == 1, 0, pot + die)
        limit = jnp.where(turn == 0, enough(player, scores[0], scores[1]), RIVAL_BANKS_AT)
        ends = (die == 1) | (pot >= limit) | (scores[turn] + pot >= GOAL)
        scores = scores + jnp.where(ends & (jnp.arange(2) == turn), pot, 0)
        return scores, jnp.where(ends, 1 - turn, turn), jnp.where(ends, 0, pot), count + 1

    first = jnp.zeros(2, int), jax.random.randint(coin, (), 0, 2), 0, 0
    scores = jax.lax.while_loop(lambda game: game[0].max() < GOAL, roll, first)[0]
    return 1.0 * (scores[0] >= GOAL)


def tune(games: int = 300_000, key: int = 0) -> tuple[dict[str, Array], jaxes.Estimate]:
    timid = {"base": 8.0, "lead": 0.0, "endgame": 0.0}
    result = jaxes.minimize(
        wins,
        timid,
        sigma0=8,  # enough to change the chance to win by a good deal: small steps drown in noise
        bounds=(-50, 50),  # or a parameter that matters little can wander far off
        max_evals=games,
        maximize=True,
        key=key,
    )
    return result.x, jaxes.assess(wins, result, x0=timid, num_evals=50_000)


if __name__ == "__main__":
    player, estimate = tune()
    print({name: round(float(value), 1) for name, value in player.items()})
    print("chance to win:", estimate)
