"""The status of a run: whether it goes on, or why it has ended."""

import enum


class Status(enum.IntEnum):
    """Whether a run goes on, or why it has ended.

    Arrays hold a status as its integer code, and `Status(code)` turns that into a member. Its
    `message` says what happened and what to do about it.

    Examples:
        >>> import jaxes
        >>> status = jaxes.Status(3)
        >>> status.name, status.success
        ('BUDGET_SPENT', False)
        >>> status.message
        'The next round would exceed max_evals. Raise max_evals to go further.'
    """

    RUNNING = 0
    TARGET_REACHED = 1
    CONVERGED = 2
    BUDGET_SPENT = 3
    POPULATION_CAPPED = 4
    FLAT = 5
    EVALUATIONS_FAILED = 6
    DIVERGED = 7
    INVALID_INPUT = 8
    CAPACITY_EXCEEDED = 9
    STALE_BATCH = 10
    STOPPED = 11
    TIME_LIMIT = 12
    INTERRUPTED = 13
    STALLED = 14
    INFEASIBLE = 15

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]

    @property
    def success(self) -> bool:
        """Whether the run reached its target or converged."""
        return self in (Status.TARGET_REACHED, Status.CONVERGED)


_MESSAGES = {
    Status.RUNNING: "The run can go on: ask for the next batch.",
    Status.TARGET_REACHED: "The target was reached.",
    Status.CONVERGED: (
        "There is no noise, and no coordinate alone improves x within the floating-point "
        "precision. Use float64 for more digits."
    ),
    Status.STALLED: (
        "The steps have collapsed, but x need not be a minimum: the values there are noisy or "
        "jump, or the population is too small to steer. Use the default strategy, which allows for "
        "noise. With keep_feasible, no sample may have been feasible: start further inside. "
        "SurrogateCMA also ends so when it finds no point that it has not evaluated."
    ),
    Status.INFEASIBLE: (
        "No point was shown to meet the constraints, and x came nearest. Check that g ≤ 0 can "
        "hold within the bounds, and give an equality some width."
    ),
    Status.BUDGET_SPENT: "The next round would exceed max_evals. Raise max_evals to go further.",
    Status.POPULATION_CAPPED: (
        "The budget is spent, and the population was held at max_population_size, which limits "
        "the accuracy under noise. Raise or remove the cap."
    ),
    Status.FLAT: (
        "The objective gave the same value wherever it was sampled. Raise sigma0, subtract any "
        "large constant from the objective, or use float64."
    ),
    Status.EVALUATIONS_FAILED: (
        "The objective kept returning NaN or an infinity. Start where it is defined, lower "
        "sigma0, or set bounds."
    ),
    Status.DIVERGED: (
        "The search overflowed, and the last finite state was kept. Check the objective's sign "
        "and `maximize`, or set bounds."
    ),
    Status.INVALID_INPUT: (
        "A traced x0, sigma0 or bound is invalid. x0 must be finite and within the bounds, and "
        "sigma0 positive. With keep_feasible, x0 must be feasible. Or else an integer in aux is "
        "too large to keep exactly. Run it outside jit and vmap for an error that names the cause."
    ),
    Status.CAPACITY_EXCEEDED: (
        "The next round needs more rows than the batch has, and was not taken. Ask with a larger "
        "capacity, or call minimize or sweep outside jit, where it grows by itself."
    ),
    Status.STALE_BATCH: (
        "The batch came from another state and was ignored. Ask again, and tell each batch once."
    ),
    Status.STOPPED: "The callback stopped the run. Go on with resume=result.",
    Status.TIME_LIMIT: "The time limit was reached. Go on with resume=result.",
    Status.INTERRUPTED: "Go on with resume=result or, if it has no state, from a checkpoint.",
}
