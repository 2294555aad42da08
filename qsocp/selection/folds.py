"""The training and held-out rows of cross-validation."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, KFold

from qsocp.data.labels import check_row_order, row_labels
from qsocp.data.sample import read_labels
from qsocp.model.checks import Floats, Ints, as_groups

Fold = tuple[Ints, Ints]

_PAIRS = (tuple, list, np.ndarray)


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


def read_fold_ids(cv: Any, n_rows: int, index: pd.Index | None) -> Ints | None:
    """Each row's fold, if `cv` has a label for each row and is not a count, a splitter or pairs."""
    if isinstance(cv, str) or hasattr(cv, "split") or not hasattr(cv, "__len__"):
        return None
    if getattr(cv, "shape", ())[1:] != (1,) and (not len(cv) or isinstance(next(iter(cv)), _PAIRS)):
        return None
    check_row_order({"X": index, "cv": row_labels(cv)})
    ids, distinct = pd.factorize(read_labels(cv, n_rows, "cv"), sort=True)
    if len(distinct) < 2:
        raise ValueError(f"cv needs at least two different fold ids, but every row has {distinct[0]}")
    return ids


def make_folds(
    cv: Any, y: Floats, weights: Floats, groups: Any, random_state: Any, *, index: pd.Index | None = None
) -> list[Fold]:
    """Each fold's training and held-out rows, without the rows of weight zero.

    Args:
        index: The labels that the rows came with, to compare with those of fold ids and masks.
    """
    groups = None if groups is None else read_labels(groups, len(y), "groups")
    labels = None if groups is None else as_groups(groups, len(y))[0]
    if cv is None or isinstance(cv, Integral):
        splits = _shuffled_folds(cv, np.flatnonzero(weights), labels, as_seed(random_state))
    elif (ids := read_fold_ids(cv, len(y), index)) is not None:
        splits = [(np.flatnonzero(ids != own), np.flatnonzero(ids == own)) for own in np.unique(ids)]
    elif isinstance(cv, str) or not (hasattr(cv, "split") or np.iterable(cv)):
        raise ValueError(
            f"cv must be a number of folds, a fold id for each row, a splitter or (train, test) pairs, "
            f"got {cv!r}"
        )
    elif hasattr(cv, "split"):
        splits = cv.split(y[:, None], y, groups)
    else:
        splits = cv

    folds = []
    for number, split in enumerate(splits):
        if not np.iterable(split) or len(pair := tuple(split)) != 2:
            raise ValueError(f"fold {number} of cv must be a pair (train, test), got {split!r:.60}")
        for mask in (rows for rows in pair if np.asarray(rows).dtype == bool):
            check_row_order({"X": index, "a mask in cv": row_labels(mask)})
        train, test = (as_rows(rows, len(y), f"fold {number} of cv") for rows in pair)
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


def _shuffled_folds(n_folds: Any, rows: Ints, labels: Ints | None, seed: Any) -> list[Fold]:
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
