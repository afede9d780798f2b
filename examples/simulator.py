"""Tune a plain Python simulator on several processes: `python examples/simulator.py`.

A shop reviews its stock each month. Below `reorder_at` items it refills to `reorder_at + extra`.
The model is the inventory system of Law and Kelton's Simulation Modeling and Analysis.
"""

import heapq
import random

import jax

import jaxes

MONTHS = 120
ORDER_COST, ITEM_COST, HOLDING_COST, BACKLOG_COST = 32, 3, 1, 5


def monthly_cost(policy: dict[str, float], key: jax.Array) -> float:
    """The mean over ten simulated years, which the key draws."""
    customers, supplier = (random.Random(int(seed)) for seed in jax.random.key_data(key))
    events = [(float(month), "review", 0.0) for month in range(MONTHS)]
    heapq.heappush(events, (customers.expovariate(10), "demand", 0.0))
    now, stock, cost = 0.0, 60.0, 0.0
    while now < MONTHS:
        time, event, amount = heapq.heappop(events)
        cost += (time - now) * max(HOLDING_COST * stock, -BACKLOG_COST * stock)
        now = time
        if event == "demand":
            stock -= customers.choice((1, 2, 2, 3, 3, 4))
            heapq.heappush(events, (now + customers.expovariate(10), "demand", 0.0))
        elif event == "delivery":
            stock += amount
        else:
            delay = supplier.uniform(0.5, 1)  # drawn every month, so that policies see the same
            if stock < policy["reorder_at"]:
                amount = policy["reorder_at"] + policy["extra"] - stock
                cost += ORDER_COST + ITEM_COST * amount
                heapq.heappush(events, (now + delay, "delivery", amount))
    return cost / now


def tune(max_evals: int = 2000) -> tuple[dict[str, float], jaxes.Estimate]:
    x0 = {"reorder_at": 60, "extra": 40}
    result = jaxes.minimize(
        monthly_cost,
        x0,
        sigma0=15,
        bounds=(0, 150),
        integrality=True,
        max_evals=max_evals,
        share_keys=True,  # policies that are compared serve the same customers
        jit=False,  # call it as plain Python
        workers=2,
        eval_timeout=60,
    )
    return result.x, jaxes.assess(monthly_cost, result, x0=x0, num_evals=200, jit=False)


if __name__ == "__main__":
    policy, estimate = tune()
    print(f"below {policy['reorder_at']:.0f} items, refill to {sum(policy.values()):.0f}")
    print("monthly cost:", estimate)
