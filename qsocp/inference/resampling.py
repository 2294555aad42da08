"""`bootstrap`: intervals for any expression of a model that was written by hand."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from qsocp.data.labels import warn
from qsocp.data.sample import read_labels
from qsocp.errors import SolverError, quietly
from qsocp.inference import doubts
from qsocp.inference.estimates import critical_values
from qsocp.inference.plain_errors import as_generator
from qsocp.inference.reweighting import Reweighting
from qsocp.inference.support import FEWEST, LEAST_FREEDOM
from qsocp.inference.table import Summary
from qsocp.model.checks import Bools, Floats, Ints, as_array, as_count, as_groups, as_share
from qsocp.model.expression import Expression
from qsocp.problem import Problem
from qsocp.selection.parallel import run_tasks
from qsocp.solvers.solution import Solution

_FEWEST_SAMPLES = 20
_USUAL_SAMPLES = 200
_STUCK = 0.1  # the share of the samples at one value, from which on that is a kink
_SAME = 1e-5  # of the samples' range
_AT_ONCE = 2_000_000  # entries
_SHORTFALL = 3.0  # of sum a^4, since a quantile follows its weights only in part
_PENALIZED = (
    "the objective has a penalty, so the intervals are for the shrunken estimates and lack their bias"
)

Target = Expression | Callable[[Solution], Any]


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Estimates with their bootstrap samples.

    Attributes:
        params: A Series of the estimates, under names such as `b[0]` and `B[2, 1]`.
        samples: A DataFrame with a row for each sample, and a column for each estimate.
        effective_n: About how many rows or clusters each rests on, as the samples show it.
        solution: That of the problem as it was written.
    """

    params: pd.Series
    samples: pd.DataFrame
    effective_n: pd.Series
    solution: Solution
    _facts: Mapping[str, str]
    _notes: Sequence[str]

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the samples."""
        return self.samples.std()

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the samples."""
        return self.samples.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, with their ends in columns 0 and 1.

        They are stretched about their median as Student's t is against the normal, on `effective_n` less one.
        """
        coverage = 1 - as_share(alpha, "alpha")
        lower, middle, upper = np.quantile(
            self.samples, [alpha / 2, 0.5, 1 - alpha / 2], axis=0, method="weibull"
        )
        freedom = np.maximum(self.effective_n.to_numpy() - 1, LEAST_FREEDOM)
        stretch = critical_values(coverage, freedom) / special.ndtri(1 - alpha / 2)
        ends = {0: middle + stretch * (lower - middle), 1: middle + stretch * (upper - middle)}
        return pd.DataFrame(ends, self.params.index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table of the estimates, and any doubts. It prints as text, or as HTML in a notebook."""
        ends = self.conf_int(alpha).set_axis([f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        columns = [self.params.rename("estimate"), self.bse.rename("std err"), ends]
        table = pd.concat([*columns, self.effective_n.round().rename("eff. n")], axis=1)
        return Summary("Bootstrap", self._facts, {"Estimates": table}, self._notes)

    def __repr__(self) -> str:
        return f"<Bootstrap: {len(self.params)} params, from {len(self.samples)} samples>"


def bootstrap(
    problem: Problem,
    what: Any,
    *,
    loss: Any = None,
    clusters: Any = None,
    n_bootstrap: int = _USUAL_SAMPLES,
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    solve_options: Mapping[str, Any] | None = None,
) -> Bootstrap:
    """Intervals for expressions of a model, from solves with a random weight on each row or cluster.

    They do not hold for what a penalty shrinks, since they are centred on the shrunken estimate; nor for what
    a penalty or a constraint holds at a kink or a bound, or nearly so.

    Args:
        problem: The model, with its Parameters at the values to use. It is not changed.
        what: An affine expression; a function that takes a `Solution` and gives a number or an array, as for
            a ratio; or a mapping from names to those.
        loss: The atom of the objective whose rows are the data, or a list of such. By default every check,
            smoothed, expectile and Huber loss. The rows are the first axis of its residual, and losses with
            equally many have the same rows.
        clusters: A label for each row, such as the patient. For losses with different rows, a list with the
            labels of each loss.
        n_bootstrap: The number of samples. Each is one solve.
        random_state: A seed or a numpy Generator.
        n_jobs: The number of joblib workers. The result does not depend on it.
        progress: Whether to show a bar. By default, in a terminal or notebook after two seconds.
        solve_options: Arguments of `Problem.solve`, such as `{"solver": "ipm"}`.

    Raises:
        SolverError: A solve did not converge.

    Warns:
        UserWarning: An estimate rests on few rows or clusters, or stays at one value in many samples.

    Examples:
        >>> import numpy as np
        >>> import qsocp as qs
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 2))
        >>> b = qs.Variable(2, name="b")
        >>> problem = qs.Problem(qs.check_loss(X @ [2, 1] + rng.normal(size=300) - X @ b))
        >>> result = qs.bootstrap(problem, {"gap": b[0] - b[1]}, n_bootstrap=40, random_state=0)
        >>> lower, upper = result.conf_int().loc["gap"]
        >>> print(0.5 < lower < 1 < upper < 1.5)
        True
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a qs.Problem, got {type(problem).__name__}; for an estimator use infer"
        )
    targets = _targets(what)
    n_samples = as_count(n_bootstrap, "n_bootstrap", least=_FEWEST_SAMPLES)
    model = Reweighting.of(problem, loss)
    units = _units(model.n_rows, clusters)
    n_units = max(int(numbers.max()) for numbers in units) + 1
    if n_units < 2:
        raise ValueError("the bootstrap needs at least two rows or clusters")
    options = dict(solve_options or {})
    solution = _solved(problem, options)
    estimates = {name: _value(target, solution, name) for name, target in targets.items()}
    names = [label for name, value in estimates.items() for label in _labels(name, value.shape)]
    seeds = as_generator(random_state).integers(2**63, size=n_samples).tolist()
    tasks = [(model, units, n_units, seed, targets, options) for seed in seeds]
    samples = np.array(run_tasks(_sample, tasks, n_jobs=n_jobs, progress=progress, label="bootstrap"))
    params = np.concatenate([value.ravel() for value in estimates.values()])
    is_stuck = _is_stuck(samples)
    counts = np.where(
        is_stuck, n_units, _counts(samples, seeds, n_units, _SHORTFALL if model.has_kinks else 1.0)
    )
    unit = "rows" if clusters is None else "clusters"
    notes = _doubts(names, is_stuck, counts, unit, n_samples)
    for note in notes:
        warn(note)
    notes += [_PENALIZED] * model.has_penalty
    index = pd.Index(names, dtype=object, tupleize_cols=False)
    facts = {unit: str(n_units), "samples": str(n_samples)}
    return Bootstrap(
        pd.Series(params, index),
        pd.DataFrame(samples, columns=index),
        pd.Series(counts, index),
        solution,
        facts,
        notes,
    )


def _targets(what: Any) -> dict[Hashable, Target]:
    if not isinstance(what, Mapping):
        parts = what if isinstance(what, list | tuple) else [what]
        what = {str(part) if isinstance(part, Expression) else "value": part for part in parts}
        if len(what) < len(parts):
            raise ValueError("several of `what` would have one name: pass a mapping from names to them")
    if not what:
        raise ValueError("what is empty")
    for target in what.values():
        if not isinstance(target, Expression) and not callable(target):
            raise TypeError(f"what must be an affine expression or a function of a Solution, got {target!r}")
    return dict(what)


def _value(target: Target, solution: Solution, name: Hashable) -> Floats:
    return as_array(solution[target] if isinstance(target, Expression) else target(solution), str(name))


def _labels(name: Hashable, shape: tuple[int, ...]) -> list[Hashable]:
    if not shape:
        return [name]
    stem = name if str(name).isidentifier() else f"({name})"
    return [f"{stem}[{', '.join(map(str, place))}]" for place in np.ndindex(shape)]


def _units(n_rows: Sequence[int], clusters: Any) -> list[Ints]:
    """For each loss, the number of each row's cluster."""
    if isinstance(clusters, list | tuple) and len(clusters) == len(n_rows) and np.ndim(clusters[0]):
        pairs = zip(clusters, n_rows, strict=True)
        labels = np.concatenate(
            [read_labels(part, count, "clusters").astype(object) for part, count in pairs]
        )
        return np.split(as_groups(labels, len(labels))[0], np.cumsum(n_rows)[:-1])
    if len(set(n_rows)) > 1:
        raise ValueError(
            f"the losses have {sorted(set(n_rows))} rows. Choose those that hold the data with loss=, or say "
            "which rows belong together: clusters=[labels of the first loss, labels of the second, ...]"
        )
    count = n_rows[0]
    numbers = (
        np.arange(count)
        if clusters is None
        else as_groups(read_labels(clusters, count, "clusters"), count)[0]
    )
    return [numbers] * len(n_rows)


def _weights(seed: int, n_units: int) -> Floats:
    """Exponential, with a mean of exactly one, so that the loss keeps its weight against a penalty."""
    weights = np.random.default_rng(seed).exponential(size=n_units)
    return weights / weights.mean()


def _sample(
    model: Reweighting,
    units: Sequence[Ints],
    n_units: int,
    seed: int,
    targets: Mapping[Hashable, Target],
    options: Mapping[str, Any],
) -> Floats:
    weights = _weights(seed, n_units)
    solution = _solved(model.with_weights([weights[numbers] for numbers in units]), options)
    return np.concatenate([_value(target, solution, name).ravel() for name, target in targets.items()])


def _solved(problem: Problem, options: Mapping[str, Any]) -> Solution:
    with quietly():
        solution = problem.solve(**options)
    if solution.status != "optimal":
        raise SolverError(
            f"a solve of the bootstrap ended as {solution.status!r}, with a gap of {solution.gap:.1e}. "
            "Change its tol, limits or solver with solve_options"
        )
    return solution


def _counts(samples: Floats, seeds: Sequence[int], n_units: int, shortfall: float) -> Floats:
    """Satterthwaite's count, 1 / sum_u a_u^4, with a_u the correlation of an estimate with a unit's weight.

    Among B samples, chance gives each correlation a variance of s = 1 / B. The Hermite polynomial
    a^4 - 6 s a^2 + 3 s^2 takes that out, and only what stands clear of its own noise is believed.
    """
    scores = _normal_scores(samples)
    weights = _normal_scores(np.array([_weights(seed, n_units) for seed in seeds]))
    chance = 1 / (len(samples) - 1)
    fourths = np.empty(samples.shape[1])
    step = _AT_ONCE // n_units + 1
    for start in range(0, len(fourths), step):
        squares = (weights.T @ scores[:, start : start + step]) ** 2
        fourths[start : start + step] = np.sum(squares**2 - 6 * chance * squares + 3 * chance**2, axis=0)
    noise = 2.5 * np.sqrt(24 * n_units) * chance**2
    return 1 / np.maximum(shortfall * (fourths - noise), 1 / n_units).clip(max=1)


def _normal_scores(columns: Floats) -> Floats:
    """Of norm 1."""
    scores = special.ndtri((stats.rankdata(columns, axis=0) - 0.5) / len(columns))
    scores -= scores.mean(axis=0)
    return scores / np.maximum(np.linalg.norm(scores, axis=0), np.finfo(float).tiny)


def _is_stuck(samples: Floats) -> Bools:
    """Whether many samples have one value."""
    ordered = np.sort(samples, axis=0)
    run = max(int(_STUCK * len(samples)), 5)
    return (ordered[run:] - ordered[:-run]).min(axis=0) <= _SAME * (ordered[-1] - ordered[0])


def _doubts(
    names: Sequence[Hashable], is_stuck: Bools, counts: Floats, unit: str, n_samples: int
) -> list[str]:
    notes = []
    if is_stuck.any():
        notes.append(
            f"{doubts.each(names, is_stuck)} has one value in many samples, so its interval may not cover. A "
            "penalty, a constraint, ties in y or a few rows hold it there. After a lasso, use qs.infer"
        )
    if (is_few := counts < FEWEST).any():
        advice = (
            "Merge rare levels, transform a skewed column, or take a quantile nearer the median"
            if unit == "rows"
            else "More clusters that differ in it would help, or weights that even out their sizes"
        )
        count = f"{'only about' if is_few.sum() == 1 else 'as few as'} {np.floor(10 * counts.min()) / 10:g}"
        notes.append(
            f"{doubts.each(names, is_few)} rests on {count} {unit}, so its interval is rough. {advice}"
            + f". With fewer than {_USUAL_SAMPLES} samples that count is itself rough"
            * (n_samples < _USUAL_SAMPLES)
        )
    return notes
