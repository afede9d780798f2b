"""Formulas that predict how evolution strategies behave, in NumPy and float64.

Each function names its paper and its equation. Array arguments broadcast against each other, so one
call can cover a whole grid of settings. The formulas cover four topics:

- the CMSA-ES and the pcCMSA-ES on the noisy ellipsoid (Hellwig and Beyer 2020);
- the σSA-ES on `jaxes.problems.fnim`, whose one maximum splits under noise (Beyer and Sendhoff);
- the (1+1)-ES on the sphere, with and without a surrogate model (Kayhani 2018);
- regret and its slopes (Astete-Morales, Cauwet and Teytaud 2015).
"""

from jaxes.theory.ellipsoid import (
    convergence_rate,
    evaluations_after,
    evolution_condition,
    generations_to_reduce,
    isolation_bound,
    isolation_dynamics,
    long_term_bound,
    progress_rate,
    self_adaptation_response,
    steady_state,
    window_for_full_rate,
)
from jaxes.theory.fnim import (
    fnim_best_truncation,
    fnim_critical_sigma,
    fnim_progress_by_quadrature,
    fnim_progress_rate,
    fnim_relative_error,
    fnim_steady_state,
)
from jaxes.theory.progress import progress_coefficient, selected_mean
from jaxes.theory.regret import (
    cumulative_regret,
    log_log_slope,
    regret_exponent,
    simple_es_condition,
    simple_regret,
)
from jaxes.theory.surrogate import (
    best_surrogate_sigma,
    evaluation_rate,
    one_plus_one_gain,
    success_rate,
    surrogate_gain,
    true_positive_rate,
)

__all__ = [
    "best_surrogate_sigma",
    "convergence_rate",
    "cumulative_regret",
    "evaluation_rate",
    "evaluations_after",
    "evolution_condition",
    "fnim_best_truncation",
    "fnim_critical_sigma",
    "fnim_progress_by_quadrature",
    "fnim_progress_rate",
    "fnim_relative_error",
    "fnim_steady_state",
    "generations_to_reduce",
    "isolation_bound",
    "isolation_dynamics",
    "log_log_slope",
    "long_term_bound",
    "one_plus_one_gain",
    "progress_coefficient",
    "progress_rate",
    "regret_exponent",
    "selected_mean",
    "self_adaptation_response",
    "simple_es_condition",
    "simple_regret",
    "steady_state",
    "success_rate",
    "surrogate_gain",
    "true_positive_rate",
    "window_for_full_rate",
]
