"""Count the cells in which each of the paper's claims holds, in its tables and in ours."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from problems.simulation.design import PAPER_PENALTIES, SIZES
from problems.simulation.summary import CELL, CRITERIA, ISES, KEYS

# How near counts as reproduced, and what we take "only slightly outperformed" to mean.
NEAR = 0.25


def agreement(summary: pd.DataFrame) -> list[dict[str, object]]:
    """For each tuning and method, how near our MISE and MAPE are to the paper's."""
    rows = []
    for (tuning, method), part in summary.dropna(subset="mise_paper").groupby(
        ["tuning", "method"], sort=False
    ):
        row: dict[str, object] = {"tuning": tuning, "method": method}
        for name in ("mise", "mape"):
            ratio = part[name] / part[f"{name}_paper"]
            row[f"{name.upper()} within {NEAR:.0%}"] = _count((ratio - 1).abs() <= NEAR)
            row[f"{name.upper()} / paper"] = f"{ratio.median():.2f} ({ratio.min():.2f} to {ratio.max():.2f})"
        rows.append(row)
    return sorted(rows, key=lambda row: row["tuning"] != "validation")


def distance(summary: pd.DataFrame, tuning: str = "validation") -> float:
    """The mean of |log(ours / paper)| over MISE and MAPE: the measure by which conventions are chosen."""
    part = summary[summary["tuning"] == tuning].dropna(subset="mise_paper")
    ratios = part[["mise", "mape"]].to_numpy() / part[["mise_paper", "mape_paper"]].to_numpy()
    return float(np.abs(np.log(ratios)).mean())


def check_claims(summary: pd.DataFrame) -> list[dict[str, object]]:
    """One row a claim, over the cells that have all three of the paper's methods."""
    plain = summary.dropna(subset="mise_paper")
    plain = plain[plain.groupby(CELL)["method"].transform("nunique") == len(PAPER_PENALTIES)].set_index(KEYS)
    if plain.empty:
        return []
    names = CRITERIA + ISES
    paper = plain[[f"{name}_paper" for name in names]].set_axis(names, axis=1)
    return [
        {"claim": claim, "paper": _count(theirs), "ours": _count(ours)}
        for (claim, theirs), (_, ours) in zip(_claims(paper), _claims(plain[names]), strict=True)
    ]


def _claims(table: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    gold, gic = (table.xs(tuning, level="tuning") for tuning in ("validation", "gic"))

    def wins(part: pd.DataFrame, method: str, name: str) -> pd.Series:
        values = part[name].unstack("method")
        return values[method] == (
            values.max(axis=1) if name in ("ga", "ga_cut", "va") else values.min(axis=1)
        )

    yield "qSGL has the lowest MISE", wins(gold, "qSGL", "mise")
    yield "qSGL has the lowest MAPE", wins(gold, "qSGL", "mape")
    yield "qSGL has the lowest ISE of a slope", pd.concat([wins(gold, "qSGL", name) for name in ISES])
    yield "ISE1 is the smallest of the four", gold[ISES].idxmin(axis=1) == "ise1"
    yield "qGL has the best GA (exact zeros)", wins(gold, "qGL", "ga")
    yield "qGL has the best GA (cut)", wins(gold, "qGL", "ga_cut")
    yield "qL has the best VA", wins(gold, "qL", "va")
    yield f"GIC's MAPE is within {NEAR:.0%} of validation's", gic["mape"] <= (1 + NEAR) * gold["mape"]
    yield "by GIC, qSGL has the best GA (cut)", wins(gic, "qSGL", "ga_cut")
    yield "by GIC, qSGL has the best VA", wins(gic, "qSGL", "va")
    for name in ("mise", "mape"):
        by_size = gold[name].unstack("n").reindex(columns=list(SIZES)).dropna()
        yield f"{name.upper()} falls as n grows", by_size[SIZES[1]] < by_size[SIZES[0]]


def _count(holds: pd.Series) -> str:
    return f"{holds.sum()} of {len(holds)}"
