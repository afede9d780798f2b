"""SimOpt's own solvers, at their default settings."""

SOLVERS = ("ASTRODF", "STRONG", "SPSA", "NELDMD")


def solve(solver: str, model: str, seed: int) -> tuple:
    from simopt.directory import problem_directory, solver_directory
    from simopt.experiment.run_solver import _run_mrep

    table, _ = _run_mrep(solver_directory[solver](), problem_directory[model](), seed)
    return table["solution"].iloc[-1]
