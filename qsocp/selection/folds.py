"""The training and held-out rows of cross-validation."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, KFold

from qsocp.model.checks import Floats, Ints, as_groups


def as_seed(random_state: Any) -> Any:
    """What scikit-learn takes as a seed, from that or from a numpy Generator."""
    return (
        int(random_state.integers(2**32)) if isinstance(random_state, np.random.Generator) else random_state
    )


def as_rows(rows: Any, n_rows: int, name: str) -> Ints:
    """Row numbers, from row numbers or a mask."""
    try:
        return np.arange(n_rows)[np.asarray(rows)].ravel() if np.size(rows) else np.arange(0)
    except IndexError as error:
        raise ValueError(f"{name} must give row numbers or a mask of the {n_rows} rows: {error}") from None


def make_folds(
    cv: Any, y: Floats, weights: Floats, groups: Any, random_state: Any
) -> list[tuple[Ints, Ints]]:
    """Each fold's training and held-out rows, without the rows of weight zero."""
    labels = None if groups is None else as_groups(groups, len(y))[0]
    if cv is None or isinstance(cv, Integral):
        splits = _shuffled_folds(cv, np.flatnonzero(weights), labels, as_seed(random_state))
    elif isinstance(cv, str) or not (hasattr(cv, "split") or np.iterable(cv)):
        raise ValueError(f"cv must be a number of folds, a splitter or (train, test) pairs, got {cv!r}")
    elif hasattr(cv, "split"):
        splits = cv.split(y[:, None], y, groups)
    else:
        splits = cv

    folds = []
    for number, split in enumerate(splits):
        train, test = (as_rows(rows, len(y), f"fold {number} of cv") for rows in split)
        train, test = train[weights[train] > 0], test[weights[test] > 0]
        if np.intersect1d(train, test).size:
            raise ValueError(
                f"fold {number} of cv trains on row {np.intersect1d(train, test)[0]} and holds it out"
            )
        if labels is not None and np.intersect1d(labels[train], labels[test]).size:
            raise ValueError(
                f"fold {number} of cv splits one of the groups between training and held-out rows; "
                "use a splitter that knows groups, such as GroupKFold, or leave groups out"
            )
        if train.size and test.size:
            folds.append((train, test))
    if not folds:
        raise ValueError("cv gave no fold with both training and held-out rows of positive weight")
    return folds


def _shuffled_folds(n_folds: Any, rows: Ints, labels: Ints | None, seed: Any) -> list[tuple[Ints, Ints]]:
    n_units = len(rows) if labels is None else len(np.unique(labels[rows]))
    n_folds = max(2, min(5, n_units)) if n_folds is None else n_folds
    if not 2 <= n_folds <= n_units:
        units = "samples" if labels is None else "groups"
        raise ValueError(
            f"cv must be from 2 folds to the number of {units}, got {n_folds} with n_{units}={n_units}"
        )
    if labels is None:
        splits = KFold(n_folds, shuffle=True, random_state=seed).split(rows)
    else:
        splits = GroupKFold(n_folds, shuffle=True, random_state=seed).split(rows, groups=labels[rows])
    return [(rows[train], rows[test]) for train, test in splits]
