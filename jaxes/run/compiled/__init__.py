"""The driver for objectives that JAX can trace, which are compiled together with the run's loop.

Compiled code needs arrays of fixed shapes, but the size of a round may change during a run, and
the runs of a sweep end at different times. This package steps such runs with few compilations and
little padding, and keeps the hardware busy. (`core/rounds.py` defines round, row and block.)

Terms:

- A *bucket* is one array shape, compiled for all rounds within a range of sizes. Its *capacity* is
  the largest round that it holds, and smaller ones are padded. A bucket whose block is smaller than
  its capacity is *streamed*: it evaluates a round block by block. A bucket's *level* is its index
  in the list of buckets, which is ordered by capacity.
- A *chunk* is a group of runs in the same bucket, which step together under `vmap`.
- A *slice* is one compiled call on a chunk. It takes many rounds and lasts about half a second.
  Between slices the host reports progress, writes checkpoints and regroups the runs.
- A *burst* is a fixed number of rounds that an accelerator takes without testing whether to go on,
  because each such test makes it wait for the host.
- A *share* is the part of a round's rows that one thread evaluates, when a CPU has more cores than
  there are runs and the objective is expensive.
- A *worker* is a host thread that steps one chunk at a time on its device.
- A *kernel* is a compiled function that contains a user's computation.

The modules, in the order in which a sweep meets them:

- `tracing` turns each of the user's functions into a `Computation`.
- `placing` finds out whether those computations bring a device mesh of their own.
- `buckets` chooses the buckets and the size of a chunk, from a table for each kind of device.
- `arrangement` combines these choices with those of the workers and of the compiler's options.
- `scheduler` is the host's loop. It groups the runs into chunks and hands out the slices.
- `kernels` compiles the functions that the scheduler calls, and caches them between calls.
- `memory` detects a chunk that is too large for its device.
- `loop` is the compiled loop within a slice. `bursts` is its form for accelerators, and `shares`
  replaces it where several threads work on one run.
- `stepping` is the single round from which all three loops are built.

Under the caller's own `jit` or `vmap` the host cannot step in, so there are no chunks or slices.
`loop.run_fused` then takes a run through all of its buckets in one computation.
"""
