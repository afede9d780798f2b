"""Tune a plain Python simulator on several processes: `python examples/simulator.py`.

A shop reviews its stock each month. Below `reorder_at` items it refills to `reorder_at + extra`.
It wants the least cost at which 95% of its customers are served from stock.
The model is the inventory system of Law and Kelton's Simulation Modeling and Analysis.
"""

import heapq
import random
from pathlib import Path

import jax

import jaxes

MONTHS = 120
ORDER_COST, ITEM_COST, HOLDING_COST, BACKLOG_COST = 32, 3, 1, 5
SERVICE_LEVEL = 0.95


def simulate(policy: dict[str, float], key: jax.Array) -> tuple[float, dict[str, float]]:
    """The monthly cost and the share served at once, over ten years that the key draws."""
    customers, supplier = (random.Random(int(seed)) for seed in jax.random.key_data(key))
    events = [(float(month), "review", 0.0) for month in range(MONTHS)]
    heapq.heappush(events, (customers.expovariate(10), "demand", 0.0))
    now, stock, cost, served = 0.0, 60.0, 0.0, []
    while now < MONTHS:
        time, event, amount = heapq.heappop(events)
        cost += (time - now) * max(HOLDING_COST * stock, -BACKLOG_COST * stock)
        now = time
        if event == "demand":
            stock -= customers.choice((1, 2, 2, 3, 3, 4))
            served.append(stock >= 0)
            heapq.heappush(events, (now + customers.expovariate(10), "demand", 0.0))
        elif event == "delivery":
            stock += amount
        else:
            delay = supplier.uniform(0.5, 1)  # drawn every month, so that policies see the same
            if stock < policy["reorder_at"]:
                amount = policy["reorder_at"] + policy["extra"] - stock
                cost += ORDER_COST + ITEM_COST * amount
                heapq.heappush(events, (now + delay, "delivery", amount))
    return cost / now, {"served": sum(served) / len(served)}


def shortfall(aux: dict[str, float]) -> float:
    return SERVICE_LEVEL - aux["served"]


def tune(max_evals: int = 2000) -> tuple[jaxes.Result, jaxes.Estimate]:
    x0 = {"reorder_at": 60, "extra": 40}
    result = jaxes.minimize(
        simulate,
        x0,
        sigma0=15,
        bounds=(0, 150),
        integrality=True,
        has_aux=True,
        aux_constraints=shortfall,
        record=True,
        max_evals=max_evals,
        share_keys=True,  # policies that are compared serve the same customers
        jit=False,  # call it as plain Python
        workers=2,
        eval_timeout=60,
    )
    return result, jaxes.assess(simulate, result, x0=x0, num_evals=200, jit=False)


if __name__ == "__main__":
    result, estimate = tune()
    policy = result.x
    print(f"below {policy['reorder_at']:.0f} items, refill to {sum(policy.values()):.0f}")
    print("monthly cost:", estimate)
    print("served from stock:", estimate.aux["served"])
    Path("out").mkdir(exist_ok=True)
    ax = jaxes.plot.evaluations(result, "reorder_at", "extra", color="served")
    ax.figure.savefig("out/simulator.png", dpi=130)
    print("wrote out/simulator.png")
