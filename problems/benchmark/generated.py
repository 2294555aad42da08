"""The part of the benchmark that times `problems.generated`."""

from collections.abc import Iterator, Sequence

import numpy as np

from problems.benchmark.catalogue import Entry, against_cvxpy
from problems.benchmark.plan import Plan
from problems.benchmark.rows import Row
from problems.catalogue.twins import Twins
from problems.generated import draw

GENERATED = "Generated models, against cvxpy with Clarabel"


class Drawn(Entry):
    """A generated model, whose name is its seed."""

    def make_twins(self) -> Twins:
        model = draw(int(self.name), self.small)
        self.description = model.description
        return model.twins


def generated(plan: Plan) -> Iterator[Row]:
    """Models drawn from building blocks: how many times faster than cvxpy, and the peak memory of each."""
    for seed in plan.seeds:
        entry = Drawn(str(seed), plan.quick)
        label = {"topic": GENERATED, "problem": f"seed {seed}", "model": entry.description}
        yield label | against_cvxpy(plan, entry)[0]


def summary(table: Sequence[Row]) -> str:
    """Over the models that the peer solves. One that qsocp does not certify counts as slower."""
    solved = [row for row in table if np.isfinite(row["peer objective"])]
    certified = [row for row in solved if row["status"] == "optimal"]
    failures = [row["problem"] for row in table if row["status"] != "optimal"]
    sentences = [
        f"Clarabel solves {len(solved)} of {len(table)} models,",
        f"and qsocp certifies {len(certified)} of those.",
        f"Not certified: {', '.join(failures)}." if failures else "",
    ]
    if certified:
        speeds = np.array([row["ratio"] for row in certified])
        memory = np.array([row["qsocp MB"] / row["peer MB"] for row in certified])
        excess = np.array([row["difference"] for row in certified])

        def worst(values: np.ndarray, place: np.intp) -> str:
            return f"{values[place]:.3g} ({certified[place]['problem']})"

        sentences += [
            f"It is no slower on {np.sum(speeds >= 1) / len(solved):.1%}.",
            f"Where both finish, the geometric mean is {np.exp(np.log(speeds).mean()):.3g}, "
            f"the median {np.median(speeds):.3g} and the worst {worst(speeds, speeds.argmin())}.",
            f"Its peak memory is at most {worst(memory, memory.argmax())} times cvxpy's, "
            f"and {np.median(memory):.2g} times in the median.",
            f"The largest difference of objectives is {worst(excess, np.abs(excess).argmax())}.",
        ]
    return " ".join(filter(None, sentences))
