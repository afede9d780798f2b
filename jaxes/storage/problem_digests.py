"""The digests by which a result remembers its problem, so that `resume=` notices a change."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class ProblemDigests:
    """A static field of `Result`. All instances are equal, so they do not set results apart.

    Attributes:
        stored: The digests as `run.identity` makes them. It is empty if the problem is unknown.
    """

    stored: dict = dataclasses.field(default_factory=dict, compare=False)

    def of_some_runs(self) -> "ProblemDigests":
        """Return the digests for a part of a sweep. Runs with their own arguments have none."""
        has_own_args = any(name.startswith("per_run_args") for name in self.stored.get("parts", ()))
        return ProblemDigests() if has_own_args else self

    def of_args_alone(self) -> "ProblemDigests":
        """Return the digests for a run that its objective's error has stopped.

        Mending that error changes the objective's code or settings, and should lose no evaluation.
        """

        def kept(entry: dict | str) -> dict | str:
            if isinstance(entry, str):
                return entry
            return {k: v for k, v in entry.items() if k.startswith(("args[", "per_run_args["))}

        return ProblemDigests({field: kept(entry) for field, entry in self.stored.items()})
