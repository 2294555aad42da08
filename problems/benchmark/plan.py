"""What a run of the benchmark was asked to measure, and how long each side may take."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from problems.benchmark import rows
from problems.benchmark.contenders import Contender, W
from problems.benchmark.measure import Measurement, measure
from problems.benchmark.rows import Row

_LONGEST_CAP = 3  # as a multiple of the plain one
_LEAST_BOUND = 5  # a peer that is stopped sooner than this many of qsocp's times says little


@dataclass(frozen=True)
class Plan:
    fractions: Sequence[float]
    quantiles: Sequence[float]
    sugar: Path | None
    cases: Sequence[str]
    seeds: Sequence[int]
    cap: float
    gigabytes: float
    repeats: int
    quick: bool

    def time(self, case: W, contender: Contender[W], cap: float | None = None) -> Measurement:
        cap = cap or _LONGEST_CAP * self.cap
        return measure(contender, case, cap=cap, repeats=self.repeats, gigabytes=self.gigabytes)

    def time_peer(self, case: W, peer: Contender[W], own: Measurement) -> Measurement:
        """A peer gets the plain cap, or longer where qsocp itself is slow."""
        needed = _LEAST_BOUND * own.seconds if own.answer else 0
        return self.time(case, peer, min(max(self.cap, needed), _LONGEST_CAP * self.cap))

    def race(self, label: Row, case: W, own: Measurement, peers: Sequence[Contender[W]]) -> Iterator[Row]:
        for peer in peers:
            yield label | {"peer": peer.name} | rows.against_peer(case, own, self.time_peer(case, peer, own))
