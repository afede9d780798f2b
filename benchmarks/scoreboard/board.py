"""A strategy's runs beside the peers' and its own stored ones, as tables."""

from collections.abc import Iterator, Mapping

import numpy as np

from benchmarks import ledger
from benchmarks.scoreboard import runs
from benchmarks.scoreboard.families import FAMILY_OF, is_whole_family, task
from benchmarks.scoreboard.statistics import (
    TOLERATED,
    Gaps,
    Mean,
    Scale,
    by_family,
    mean_gap,
    verdict,
    verdict_on_shares,
)

Records = dict[tuple[str, bool], dict]  # what `runs.measure` gives for each case
_BEST = "scoreboard_best"


def peers_for(name: str) -> list[str]:
    """Only pycma has integers, constraints and restarts, and only CatCMAwM categories."""
    options, n = task(name).options, len(task(name).x0)
    if "categorical" in options:
        return ["CatCMAwM"]
    if options.keys() - {"restarts"}:
        return ["pycma"]
    if task(name).population:  # The others are made for small ones, and cost too much.
        return ["SNES", "Open_ES", "CMA_ES"]
    full = ["CMA_ES", "LRA-CMA-ES"] * (n <= runs.LARGEST_FULL)
    return ["SNES", "Open_ES", "CMAAnchoredLES", *full] + ["pycma"] * bool(options)


class Board:
    def __init__(
        self,
        ours: Records,
        stored: Records,
        workers: int,
        released: Mapping[str, Records] | None = None,
    ) -> None:
        """Runs the peers and the long searches that the ledger lacks."""
        self.released = released or {}
        self.ours, self.stored, self.names = ours, stored, list(dict(ours.keys()))
        wanted = [(p, *case, 0, runs.PEERS[p]) for case in ours for p in peers_for(case[0])]
        known = ledger.measure_all("scoreboard", runs.measure, wanted, workers)
        self.peers = {p: {c[1:3]: known[c] for c in wanted if c[0] == p} for p in runs.PEERS}
        unknown = [(name,) for name in self.names if task(name).least == np.inf]
        searched = ledger.measure_all(_BEST, runs.long_search, unknown, workers)
        tables = [ours, stored, searched, *self.peers.values(), *self.released.values()]
        self.scales = {
            name: _scale(name, [table[c] for table in tables for c in table if c[0] == name])
            for name in self.names
        }
        peers = {peer: self.gaps(records) for peer, records in self.peers.items()}
        self.peer_logs = {
            name: {peer: mean_gap(peers[peer], [name]).log for peer in peers_for(name)}
            for name in self.names
        }
        self.winners = {name: min(logs, key=logs.get) for name, logs in self.peer_logs.items()}
        self.best = {case: self.peers[self.winners[case[0]]][case] for case in ours}

    def keep_best(self) -> None:
        """So that the best known scores outlive the runs that found them."""
        kept = ledger.read(_BEST)
        for (name,) in kept.keys() & {(name,) for name in self.names}:
            kept[name,]["scores"] = [self.scales[name].best]
        ledger.write(_BEST, kept)

    def gaps(self, records: Records) -> Gaps:
        return {c: self.scales[c[0]].gaps(records[c]["scores"]) for c in self.ours if c in records}

    def problems(self) -> Iterator[list]:
        yield ["problem", "family", "N", "x0", "best", "best peer's gap", "jaxes", *runs.PEERS]
        for name, logs in self.peer_logs.items():
            unit, ours = min(logs.values()), mean_gap(self.gaps(self.ours), [name]).log
            logs = [ours, *(logs.get(peer, np.nan) for peer in runs.PEERS)]
            sizes = [len(task(name).x0), *(f"{v:.6g}" for v in self.scales[name][:2])]
            sizes.append(f"{np.exp(unit):.3g}")
            yield [name, FAMILY_OF[name], *sizes, *(f"{np.exp(log - unit):.3g}" for log in logs)]

    def families(self) -> Iterator[list]:
        ours, best = self.gaps(self.ours), self.gaps(self.best)
        own, shared = ({c: v for c, v in ours.items() if c[1] == kind} for kind in (False, True))
        ratios = "gap over the best peer's", "at a tenth", "at the end", "shared keys over own"
        shares = "worse than x0", "the best peer's", "wrong status"
        yield ["family", *ratios, *shares, *(f"gap over {commit}'s" for commit in self.released)]
        for family, names in _groups(self.names):
            both = [name for name in names if (name, True) in shared]
            stops = [mean_gap(ours, names, [s]).over(mean_gap(best, names, [s])) for s in (0, 1)]
            stops += [mean_gap(shared, both).over(mean_gap(own, both))] if both else []
            parts = [*(f"{np.exp(ratio.log):.3g}" for ratio in stops), ""][:3]
            (worse, false), (peer, _) = (self._faults(r, names) for r in (self.ours, self.best))
            ratio = mean_gap(ours, names).over(mean_gap(best, names))
            parts += [f"{share:.1%}" for share in (worse, peer, false)]
            parts += [self._change(names, old) or "" for old in self.released.values()]
            yield [family, ratio, *parts]

    def _faults(self, records: Records, names: list[str]) -> np.ndarray:
        return np.mean([self.scales[n].faults(r) for (n, _), r in records.items() if n in names], 0)

    def verdicts(self, errors: float) -> Iterator[list]:
        """Against the stored runs, and against each release on the families that ran whole."""
        others = ["the stored runs'", *(f"{commit}'s" for commit in self.released)]
        cells = [cell for other in others for cell in (f"gap over {other}", "verdict")]
        yield ["family", *cells, "faulty answers"]
        for family, names in _groups(self.names):
            row = [family, *_judged(self._change(names, self.stored), errors, TOLERATED)]
            for records in self.released.values():
                change = self._change(names, records) if is_whole_family(names) else None
                row += _judged(change, errors, tolerated=1)
            yield [*row, self._verdict_on_faults(names, errors)]

    def _verdict_on_faults(self, names: list[str], errors: float) -> str:
        """On the shares of answers that are worse than x0 and of wrong statuses."""
        cases = [case for case in self.ours if case[0] in names and case in self.stored]
        if not cases:
            return ""
        both = [{case: records[case] for case in cases} for records in (self.ours, self.stored)]
        counts = [sum(np.array(r["scores"])[..., -1].size for r in own.values()) for own in both]
        new, old = (self._faults(records, names) for records in both)
        return verdict_on_shares(new, old, counts, errors)

    def losses(self, errors: float) -> list[str]:
        """The problems that would fail alone, which a family's mean can hide."""
        return [
            f"{name} {change}" + f" against {other}" * (other in self.released)
            for other, records in {"stored": self.stored, **self.released}.items()
            for name in self.names
            if (change := self._change([name], records)) and verdict(change, errors) == "FAILS"
        ]

    def _change(self, names: list[str], old: Records) -> Mean | None:
        """Our gap over that in `old`, on those of the problems that it has, if there are any."""
        lacking = {name for name, _ in self.ours.keys() - old.keys()}
        names = [name for name in names if name not in lacking]
        if not names:
            return None
        return mean_gap(self.gaps(self.ours), names).over(mean_gap(self.gaps(old), names))


def _judged(change: Mean | None, errors: float, tolerated: float) -> list:
    return [change, verdict(change, errors, tolerated)] if change else ["", ""]


def _groups(names: list[str]) -> list[tuple[str, list[str]]]:
    return [*by_family(names).items(), ("overall", names)] if names else []


def _scale(name: str, records: list[dict]) -> Scale:
    setups = np.array([record["setup"] for record in records])
    if not np.allclose(setups, setups[0], rtol=0.01):
        raise SystemExit(
            f"{name!r} has changed since its runs were kept. Delete its lines from "
            "benchmarks/peer_results/scoreboard*.jsonl, and they are made again."
        )
    best = min(task(name).least, *(float(np.min(record["scores"])) for record in records))
    return Scale.of(float(setups[0, 0]), best, task(name).floor)
