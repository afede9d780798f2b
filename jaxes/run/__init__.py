"""Runs strategies, from the user's call of `minimize` or `sweep` to the loop that steps the runs.

A call passes through this folder in the following order.

1. `api` defines `minimize` and `sweep`.
2. `call` checks their arguments once, with the readers in `inputs/`, and holds them in a `Call`.
   Its `Job` (in `job`) is the part that a step needs.
3. `waves` divides the runs into *waves*, which are groups whose states fit in memory together.
   Most calls have one wave. `processes` shares the waves of a sweep between processes.
4. `beginning` makes the states of a wave, and keeps them in a `Runs` (in `runs`). `resuming` checks
   the states that come from an earlier result, and `feasibility` checks the first points against
   the constraints.
5. A *driver* steps the runs until they end. `compiled/` has the driver for an objective that JAX
   can trace, and `host/` the one for plain Python (`jit=False`). Both end in `core.step.step`.
6. Between steps, the driver calls the `Monitor` (in `monitor`), which attends to the progress bar,
   the callback, the time limit, `signals` such as Ctrl-C, and checkpoints.

Two ways in take a shorter path. Under the user's own jit or vmap, `minimize` goes from step 2 to
`within_trace`. `Optimizer` (in `host.optimizer`) takes steps 2 and 4, and leaves the loop to the
user.

The remaining modules are:

- `checkpoints`, which writes and reads the files. It recognises the call that wrote one by the
  digests of `identity` and `python_data`.
- `evaluator`, which evaluates given points outside any search.
- `explain`, which tells what a call would do without running it.
- `xla`, which chooses the compiler's options.
"""
