"""Runs that are stepped from Python, because JAX cannot trace their objective.

This folder serves `minimize` and `sweep` with `jit=False`, and `Optimizer`. The strategy is still
compiled. Only the evaluations happen outside JAX, on the *host*, between two compiled calls.

Two loops drive a run. Begin reading with either of them:

- `driver` calls a Python objective until all runs of a wave have ended.
- `optimizer` leaves the evaluations to the user, through `ask` and `tell`. `rows` lets it refuse a
  value that arrives after its round has ended.

Both loops rest on these modules:

- `stepper` holds one run. It hands out the points of the open round, and collects their values.
- `compiled_round` is the compiled call with which a stepper tells one round and asks for the next.
- `output_reader` turns what the objective returned into what a stepper takes. It uses `aux_reader`
  for the side results of an objective with `has_aux`.

The other modules make the calls of the objective:

- `calls` makes one call, in this process or in a worker.
- `workers` checks the user's choice of processes, an executor or a map.
- `pools` spreads calls over the first two, and gives up those that hang.
- `clock` measures a call's time against `eval_timeout`, in the worker where the call runs.
- `generators` keeps the copies of an objective from drawing the same random numbers.
- `forks` keeps a forked worker from using JAX, which would hang there.
"""
