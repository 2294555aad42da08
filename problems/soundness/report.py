"""The campaign's counts, and one trial in full."""

from collections.abc import Callable, Sequence

import numpy as np

from problems.soundness.campaign import Solve, Trial
from problems.soundness.judge import FAULTS
from problems.soundness.model import TRUTHS
from problems.soundness.pricing import explicit, price, violation
from problems.soundness.writing import Written
from problems.tables import Row, format_table

_MOST_SEEDS = 25


def summary(records: Sequence[Solve]) -> str:
    whole = [record for record in records if record.cut_at is None]
    auto = [record for record in whole if record.solver == "auto" and not record.twin]
    solvable = [record for record in auto if record.truth == "solvable"]
    wrong = {record.seed for record in records if record.faults}
    tight = [record.is_tight for record in whole if record.is_tight is not None and not record.faults]
    sections = [
        f"{len({record.seed for record in records})} models, {len(records)} solves "
        f"({len(records) - len(whole)} cut short). Models with a wrong claim: {len(wrong)}.",
        _outcomes("solver", whole, lambda record: [record.solver]),
        _outcomes("twin", whole, lambda record: [record.twin or "none"]),
        _outcomes('"auto" by tag', auto, lambda record: record.tags),
    ]
    lines = [f"The reference alone is within tol of {_share(tight)} certified answers."]
    lines.append(f'"auto" certifies {_share([is_settled(r) for r in solvable])} solvable models.')
    for fault, meaning in FAULTS.items():
        if seeds := [record.seed for record in records if fault in record.faults]:
            lines.append(f"{fault}, in {len(seeds)} solves ({meaning}): {_listed(seeds)}")
    for label, truths in (("uncertified", ["solvable"]), ("unproved", ["infeasible", "unbounded"])):
        if seeds := [record.seed for record in auto if record.truth in truths and not is_settled(record)]:
            lines.append(f'{label} by "auto": {_listed(seeds)}')
    return "\n\n".join([*sections, "\n".join(lines)])


def is_settled(record: Solve) -> bool:
    """Whether the solve ended with the model's true status, and with no wrong claim."""
    return not record.faults and record.answer.status == record.truth.replace("solvable", "optimal")


def csv_row(record: Solve) -> Row:
    words = {"tags": " ".join(record.tags), "faults": " ".join(record.faults), "answer": record.answer.status}
    return record._asdict() | words


def description(trial: Trial) -> str:
    case, model = trial.case, explicit(trial.case.model)
    lines = [f"Seed {case.seed}: {case.truth}; {', '.join(case.tags)}", str(Written(case.model).problem)]
    lines += [f"The reference: {trial.reference.price}"] if trial.reference else []
    for *_, solver, twin, cut_at, answer, _, _, faults in trial.solves:
        lines += [f"\n{solver}, {twin=}, {cut_at=}: {answer.status}, {faults=}", answer.message]
        if answer.x.size:
            lines.append(f"objective {answer.objective}, lower bound {answer.lower_bound}")
            lines.append(f"{price(model, answer.x)}, violation {violation(model, answer.x):.1e}")
    return "\n".join(lines)


def _outcomes(heading: str, records: Sequence[Solve], names_of: Callable[[Solve], Sequence[str]]) -> str:
    names = sorted({name for record in records for name in names_of(record)})
    rows = []
    for name in names:
        taken = [r for r in records if name in names_of(r) and r.answer.status != "refused"]
        shares = {str(truth): _share([is_settled(r) for r in taken if r.truth == truth]) for truth in TRUTHS}
        totals = {"wrong": sum(bool(r.faults) for r in taken), "seconds": sum(r.seconds for r in taken)}
        rows.append({heading: name, **shares, **totals})
    return format_table(rows, formats={"seconds": ".1f"})


def _share(outcomes: Sequence[bool]) -> str:
    return f"{sum(outcomes)} of {len(outcomes)}" + (f" ({np.mean(outcomes):.1%})" if outcomes else "")


def _listed(seeds: Sequence[int]) -> str:
    distinct = sorted(set(seeds))
    rest = f" and {len(distinct) - _MOST_SEEDS} more" if len(distinct) > _MOST_SEEDS else ""
    return " ".join(map(str, distinct[:_MOST_SEEDS])) + rest
