"""The options under which a new fit makes the choice that `chosen_by` made on an old path."""

from collections.abc import Mapping

from qsocp.estimators.fitted import Fitted, chosen
from qsocp.estimators.options import Options
from qsocp.estimators.penalty import ADAPTIVE
from qsocp.selection.criteria import SIZES
from qsocp.selection.result import Tuning


def options_that_choose(before: Fitted, after: Fitted, options: Options) -> dict[str, object]:
    """The options to change, so that a new fit chooses `after` where it chose `before`."""
    old = before.tuning
    new = after.tuning
    assert old is not None and new is not None
    changes: dict[str, object] = {"tuning": _criteria(new), **_sizes(new)}
    if (new.criteria[0], new.rule) == (old.criteria[0], old.rule):
        return changes
    if new.rule != old.rule:
        changes["rule"] = new.rule

    # Another criterion, or listed lambdas, could change what "auto" means.
    changes["penalty"] = before.penalty
    if before.penalty == "learned":  # its lambdas do not depend on the choice
        return changes
    if "basis" in options.auto:
        basis = options["basis"]
        if isinstance(basis, Mapping) and basis:
            basis = {name: basis.get(name, options.auto["basis"]) for name in before.layout.labels}
        changes["basis"] = basis

    # The path must stay the same, so the first fit of an adaptive penalty may not follow the new choice.
    if before.pilot_tuning is not None:
        changes["pilot_lambdas"] = chosen(before.pilot_tuning, before.penalty)
    elif before.reweight in ADAPTIVE and options["pilot_lambdas"] is None:
        changes |= {"reweight": None, "power": None}

    # A search looks closely around its own choice, so one for another choice would try other lambdas.
    if options["lambdas"] is None:
        tries_the_same = new.rule == old.rule and _criteria(new)[0] in _criteria(old)
    else:
        tries_the_same = new._ranked["setting"].nunique() == 1
    if not tries_the_same:
        path = new._ranked[new._ranked["setting"] == new._ranked["setting"].iloc[new.index]]
        if new.criteria[0] == "cv" and options["lambdas"] is None and options["early_stop"]:
            path = path.loc[[new.index]]  # listed lambdas get exact folds, which might choose a neighbour
        changes |= {name: options.defaults[name] for name in ("n_lambdas", "min_ratio")}
        changes |= {"lambdas": path["lambda"].tolist(), **new.setting}
    return changes


def _criteria(tuning: Tuning) -> list[str]:
    """The criteria, without the suffix that says how a size was counted."""
    names = (name.removesuffix(f"_{SIZES[0]}").removesuffix(f"_{SIZES[1]}") for name in tuning.criteria)
    return list(dict.fromkeys(names))


def _sizes(tuning: Tuning) -> dict[str, list[str]]:
    """The option `size`, if the table counts in both ways: the one that chose comes first."""
    for first, second in (SIZES, SIZES[::-1]):
        if f"size_{second}" in tuning._ranked:
            return {"size": [second, first] if tuning.criteria[0].endswith(second) else [first, second]}
    return {}
