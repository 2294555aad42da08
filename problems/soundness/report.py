"""The campaign's counts, and one trial in full."""

from collections.abc import Sequence

import numpy as np

from problems.soundness.campaign import Record, Trial
from problems.soundness.judge import FAULTS
from problems.soundness.pricing import explicit, price, violation
from problems.soundness.writing import Written
from problems.tables import Row, format_table

_MOST_SEEDS = 25


def summary(records: Sequence[Record]) -> str:
    whole = [record for record in records if record.cut_at is None]
    auto = [record for record in whole if record.solver == "auto"]
    solvable = [record for record in auto if record.truth == "solvable"]
    wrong = {record.seed for record in records if record.faults}
    tight = [record.is_tight for record in whole if record.is_tight is not None and not record.faults]
    sections = [
        f"{len({record.seed for record in records})} models, {len(records)} solves "
        f"({len(records) - len(whole)} cut short). Models with a wrong claim: {len(wrong)}.",
        format_table(_fault_row(fault, records) for fault in FAULTS),
        format_table(
            _outcome_row("solver", solver, [record for record in whole if record.solver == solver])
            for solver in sorted({record.solver for record in whole})
        ),
    ]
    if auto:
        tags = sorted({tag for record in auto for tag in record.tags})
        rows = [_outcome_row('"auto" by tag', tag, [r for r in auto if tag in r.tags]) for tag in tags]
        sections.append(format_table(rows))
    lines = [f"The reference alone is within tol of {_share(tight)} certified answers."]
    if auto:
        lines.append(f'"auto" certifies {_share([is_settled(r) for r in solvable])} solvable models.')
    for fault in FAULTS:
        if seeds := [record.seed for record in records if fault in record.faults]:
            lines.append(f"{fault}: {_listed(seeds)}")
    for label, truths in (("uncertified", ["solvable"]), ("unproved", ["infeasible", "unbounded"])):
        if seeds := [record.seed for record in auto if record.truth in truths and not is_settled(record)]:
            lines.append(f'{label} by "auto": {_listed(seeds)}')
    return "\n\n".join([*sections, "\n".join(lines)])


def is_settled(record: Record) -> bool:
    """Whether the solve ended with the model's true status, and with no wrong claim."""
    return not record.faults and record.status == ("optimal" if record.truth == "solvable" else record.truth)


def csv_row(record: Record) -> Row:
    row = record._asdict() | {"tags": " ".join(record.tags), "fault": " ".join(record.faults)}
    del row["faults"]
    return row


def description(trial: Trial) -> str:
    case, model = trial.case, explicit(trial.case.model)
    terms = [
        {
            "term": term.kind,
            "rows": term.offset.size,
            "multiplier": term.multiplier,
            "|matrix|": _span(term.matrix),
            "|offset|": _span(term.offset),
            "weights": _span(term.weights) + ", 0" * (0 in term.weights),
            "earlier": f"{term.jump.part} times {term.jump.factor:.1e}" if term.jump else "",
        }
        for term in (*case.model.all_atoms, *case.model.constraints)
    ]
    points: list[Row] = [
        {
            "point": f"{role} ({found.source})",
            "priced": found.price.objective,
            "rounding": found.price.rounding,
        }
        for role, found in (("reference", trial.reference), ("witness", trial.witness))
        if found
    ]
    messages = []
    for (solver, cut_at, answer, _), record in zip(trial.solves, trial.records, strict=True):
        name = solver + (f", max_iter={cut_at}" if cut_at else "")
        row: dict[str, object] = {"point": name, "status": answer.status, "fault": " ".join(record.faults)}
        if answer.x is not None:
            own = price(model, answer.x)
            row |= {"priced": own.objective, "rounding": own.rounding, "objective": answer.objective}
            row |= {"lower_bound": answer.lower_bound, "gap": answer.gap, "evidence": answer.evidence}
            row |= {"violation": violation(model, answer.x)}
        points.append(row)
        messages.append(f"{name} -> {answer.message}")
    formats = dict.fromkeys(["priced", "objective", "lower_bound"], ".10g")
    formats |= dict.fromkeys(["rounding", "gap", "violation"], ".1e")
    sections = [
        f"Seed {case.seed}: {case.truth}; {', '.join(case.tags)}\n{Written(case.model).problem}",
        format_table(terms),
        format_table(points, formats=formats),
        "\n".join(messages),
    ]
    return "\n\n".join(sections)


def _fault_row(fault: str, records: Sequence[Record]) -> Row:
    found = [record for record in records if fault in record.faults]
    return {
        "wrong claim": fault,
        "solves": len(found),
        'by "auto"': sum(record.solver == "auto" for record in found),
        "models": len({record.seed for record in found}),
        "meaning": FAULTS[fault],
    }


def _outcome_row(heading: str, name: str, records: Sequence[Record]) -> Row:
    taken = [record for record in records if record.status != "refused"]
    row: dict[str, object] = {heading: name}
    for label, truth in (("certified", "solvable"), ("infeasible", "infeasible"), ("unbounded", "unbounded")):
        row[label] = _share([is_settled(record) for record in taken if record.truth == truth])
    return row | {
        "wrong": sum(bool(record.faults) for record in taken),
        "refused": len(records) - len(taken),
        "seconds": round(sum(record.seconds for record in records), 1),
    }


def _share(outcomes: Sequence[bool]) -> str:
    return f"{sum(outcomes)} of {len(outcomes)}" + (f" ({np.mean(outcomes):.1%})" if outcomes else "")


def _listed(seeds: Sequence[int]) -> str:
    distinct = sorted(set(seeds))
    rest = f" and {len(distinct) - _MOST_SEEDS} more" if len(distinct) > _MOST_SEEDS else ""
    return " ".join(map(str, distinct[:_MOST_SEEDS])) + rest


def _span(values: np.ndarray) -> str:
    sizes = np.abs(values[values != 0])
    return " to ".join(dict.fromkeys([f"{sizes.min():.2g}", f"{sizes.max():.2g}"])) if sizes.size else "0"
