"""Speed and memory beside peers (extra: bench). Nothing else may run on the machine meanwhile."""

import argparse

from benchmarks.speed import (
    experiments,
    host,
    large_model,
    memory,
    networks,
    own_loop,
    own_strategy,
    policies,
    recording,
    scale,
    start,
    surrogate,
    throughput,
    wide,
)
from benchmarks.speed.timing import machine

PARTS = {
    part.__name__: part
    for part in (
        scale.population_control,  # first, since it reads the peak memory of this process
        throughput.throughput,
        throughput.default_throughput,
        throughput.time_to_target,
        networks.networks,
        policies.lone_policies,
        policies.hoppers,
        policies.whole_jobs,
        experiments.experiments,
        wide.wide_memory,
        wide.wide_tasks,
        large_model.large_model,
        own_strategy.own_strategy,
        own_loop.own_loop,
        recording.recording,
        scale.scaling,
        scale.restarts,
        start.start_up,
        memory.memory,
        host.overhead,
        host.workers,
        surrogate.surrogate_sweep,
        surrogate.surrogate_time,
        surrogate.noisy_surrogate_time,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    print(machine(), "\n")
    for part in sorted(parser.parse_args().only, key=list(PARTS).index):
        PARTS[part]()
