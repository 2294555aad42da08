"""What every solve returns."""

from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from qsocp.model.checks import Floats
from qsocp.model.derived import unknowns_in
from qsocp.model.expression import Expression
from qsocp.model.objective import Convex
from qsocp.model.parameter import Formula
from qsocp.model.parts import Parts, lifted
from qsocp.model.symbolic import Symbolic
from qsocp.model.term import Term

_ARRAYS = ("values", "duals", "parameters")


class Step(NamedTuple):
    """One line of a solver's history. `gap` is the solver's own running measure."""

    iteration: int
    time: float
    objective: float
    gap: float


class Attempt(NamedTuple):
    """One solver that was tried, and how it ended."""

    solver: str
    outcome: str


class FrozenArrays(Mapping[str, Floats]):
    """Read-only arrays under the keys of variables or terms."""

    def __init__(self, arrays: Mapping[str, Any]):
        self._arrays = {key: np.array(array, float) for key, array in arrays.items()}
        for array in self._arrays.values():
            array.flags.writeable = False

    def __getitem__(self, key: str) -> Floats:
        return self._arrays[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __reduce__(self) -> Any:
        return FrozenArrays, (self._arrays,)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A solve's answer with its evidence. It is immutable, and holds no design.

    `solution[x]` is the value of a variable, of an affine expression, of atoms or their parts, or of the
    variable of that name. A Parameter counts at the value that it had in this solve, whatever it has now.

    Attributes:
        status: "optimal" if the checked gap is within the tolerance and the constraints hold. Otherwise
            "inaccurate", "iteration_limit", "time_limit" or "paper_rule", with a warning.
            SCAD and MCP, which are not convex, earn "local" at best.
        objective: The objective, recomputed from the values on the user's data.
        lower_bound: What the optimum cannot be below, whatever the status; -inf if nothing is known.
        gap: How far the objective may be from the optimum, on either side, relative to the objective.
        evidence: "duality_gap" if the bound is proved; "residuals" if it rests on an estimate for an atom
            of your own; "stationarity" for a local solution.
        violation: The largest violation of a constraint, in the user's units.
        solver: The solver that gave this answer.
        iterations: Its count of iterations.
        time: Seconds for the whole solve, with compiling and checking.
        history: Steps with `iteration`, `time`, `objective` and `gap`, from solvers that keep one.
        attempts: Each solver that was tried, with its outcome.
    """

    status: str
    objective: float
    lower_bound: float
    gap: float
    evidence: str
    violation: float
    solver: str
    iterations: int
    time: float
    history: tuple[Step, ...]
    attempts: tuple[Attempt, ...]
    values: Mapping[str, Floats]
    duals: Mapping[str, Floats]
    parameters: Mapping[str, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in _ARRAYS:
            object.__setattr__(self, name, FrozenArrays(getattr(self, name)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"parameters": FrozenArrays({})} | state)  # an early pickle has none

    def __getitem__(self, what: Symbolic | str) -> Any:
        if isinstance(what, str):
            found = [value for key, value in self.values.items() if key.rpartition("#")[0] == what]
            if len(found) != 1:
                raise KeyError(f"{len(found)} variables of this solution are named {what!r}")
            return _plain(found[0])
        if isinstance(what, Formula):
            return _plain(np.array(what.value_at(self.parameters)))
        if not isinstance(what, Expression | Convex | Parts):
            raise TypeError(
                f"a Solution is indexed by a variable, an expression, an atom or a name, not {what!r}"
            )
        what = lifted(what)
        for variable in (variables := unknowns_in(what.maps)):
            if variable.key not in self.values:
                raise KeyError(f"{variable} is not a variable of the problem that was solved")
        values = {variable.key: np.ravel(self.values[variable.key]) for variable in variables}
        return _plain(what.evaluate(ChainMap(values, self.parameters)).reshape(what.shape))  # type: ignore[arg-type]

    def dual(self, term: Term) -> Any:
        """A constraint's multiplier, or an atom's subgradient at its argument, with its multiplier.

        An inequality's is not negative. `a == b` has that of `a - b`. A cone's is (-m, v) with
        `||v|| <= m`, where m is the multiplier of the bound. A composite loss has a row for each quantile.
        """
        if getattr(term, "key", None) not in self.duals:
            raise KeyError(f"{term} is not an atom or a constraint of the problem that was solved")
        shape = term.argument.shape if term.shifts is None else (term.shifts.size, -1)
        return _plain(self.duals[term.key].reshape(shape))

    def to_dict(self) -> dict[str, Any]:
        """Every field as text, numbers, lists, dicts and arrays."""
        record = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        record |= {name: dict(record[name]) for name in _ARRAYS}
        return record | {name: [list(row) for row in record[name]] for name in ("history", "attempts")}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "Solution":
        """The inverse of `to_dict`."""
        history = tuple(Step(*row) for row in record["history"])
        attempts = tuple(Attempt(*row) for row in record["attempts"])
        return cls(**{**record, "history": history, "attempts": attempts})

    def __repr__(self) -> str:
        return (
            f"Solution(status={self.status!r}, objective={self.objective:.10g}, gap={self.gap:.1e}, "
            f"evidence={self.evidence!r}, solver={self.solver!r}, "
            f"iterations={self.iterations}, time={self.time:.3g})"
        )


def _plain(array: Floats) -> Any:
    return array if array.ndim else float(array)
