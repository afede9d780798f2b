"""Reads and checks the arguments of a call, so that bad input raises before any run begins.

`Call.read` takes the unchecked `Arguments`, and builds from them the `Hardware`, the `Starts`, the
`Budget` and the `Problem`, each in the module of that name. `Problem` leaves the user's functions
to `objective`, `constraints` and `metrics`, and a sweep's grid to `variants`.

Throughout, a run's *own arguments* are its items of the sweep's `per_run_args`.
"""
