"""What `minimize` and `sweep` return."""

import collections
from typing import Any

import jax
import numpy as np

from jaxes.core.pytree import PyTree, frozen, is_array, is_traced
from jaxes.core.state import State
from jaxes.core.status import Status


@frozen
class Result:
    """The outcome of a run. After `sweep`, every array has a leading run axis.

    Attributes:
        x: The strategy's recommendation, a pytree like x0.
        sigma: The final step size.
        num_evals, num_failed, num_generations: Counts. A failed evaluation was NaN or infinite.
        status: Why the run ended. `Status(code)` names an entry of an array.
        best_x, best_value: The best evaluation seen. Under noise it is biased: the luckiest one.
        history: Arrays by name, along the grid `history["num_evals"]`.
        state: The final `State`; None if a sweep's states would not fit in memory.
    """

    x: PyTree
    sigma: Any
    num_evals: Any
    num_failed: Any
    num_generations: Any
    status: Any
    best_x: PyTree
    best_value: Any
    history: dict[str, Any]
    state: State | None

    @property
    def message(self) -> str:
        """What the status means, and what to do about it; one line for each status of a sweep."""
        return "\n".join(Status(int(code)).message for code in np.unique(self.status))

    def __getitem__(self, index: Any) -> "Result":
        """Some runs of a sweep: an integer gives one, and a slice or a mask gives several."""
        if np.ndim(self.status) == 0:
            raise TypeError("This result holds one run; only a sweep's result can be indexed.")
        np.asarray(self.status)[index]  # JAX would clamp an index that is out of range
        return tidy(jax.tree.map(lambda leaf: leaf[index] if is_array(leaf) else leaf, self))

    def __repr__(self) -> str:
        if is_traced(self) or not (is_array(self.status) or isinstance(self.status, Status)):
            return f"Result(x={self.x}, status={self.status}, ...)"
        many = np.ndim(self.status) > 0
        counts = collections.Counter(np.ravel(self.status).tolist()).most_common()

        def show(values: Any, style: str = ".4g") -> str:
            if not many:
                return f"{np.asarray(values).item():{style}}"
            low, mid, high = np.quantile(np.asarray(values), [0, 0.5, 1], method="nearest").tolist()
            return f"median {mid:{style}}, from {low:{style}} to {high:{style}}"

        if many:
            rows = {"runs": f"{np.size(self.status):,}"}
            rows["status"] = ", ".join(f"{count:,} {Status(code).name}" for code, count in counts)
        else:
            with np.printoptions(precision=4, threshold=12, linewidth=200):
                rows = {
                    "x": str(jax.tree.map(lambda a: np.asarray(a) if is_array(a) else a, self.x))
                }
            rows["status"] = f"{Status(counts[0][0]).name}. {self.message}"
        if "regret" in self.history:
            rows["regret"] = show(self.history["regret"][..., -1])
        rows["best_value"] = f"{show(self.best_value)} (the best seen: biased under noise)"
        rows["sigma"] = show(self.sigma)
        rows["num_evals"] = show(self.num_evals, ",")
        if np.any(self.num_failed):
            rows["num_failed"] = show(self.num_failed, ",")
        rows["num_generations"] = show(self.num_generations, ",")
        return "Result(\n" + "".join(f"  {k + ':':17}{v}\n" for k, v in rows.items()) + ")"


def summarise(state: State, history: dict[str, Any]) -> Result:
    x, best_x, best_value = _decode(
        state.space, state.recommendation, state.best_point, state.sign, state.best_loss
    )
    layout = state.space.layout
    return Result(
        x=layout.unflatten(x),
        sigma=state.sigma,
        num_evals=state.num_evals,
        num_failed=state.num_failed,
        num_generations=state.num_generations,
        status=state.status,
        best_x=layout.unflatten(best_x),
        best_value=best_value,
        history=history,
        state=state,
    )


@jax.jit
def _decode(space: Any, point: Any, best_point: Any, sign: Any, best_loss: Any) -> tuple:
    return space.decode(point), space.decode(best_point), sign * best_loss


def tidy(result: Result) -> Result:
    """Counts that cannot overflow when summed; for one run, Python ints and a `Status`."""
    one = np.ndim(result.status) == 0
    fields = dict(vars(result))
    for name in ("num_evals", "num_failed", "num_generations"):
        fields[name] = int(fields[name]) if one else np.asarray(fields[name], np.int64)
    fields["status"] = Status(int(result.status)) if one else np.asarray(result.status)
    return Result(**fields)
