"""Means and standard errors over repetitions, beside the paper's figures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from problems.simulation.design import METHODS
from problems.simulation.fitting import TUNINGS
from problems.simulation.store import Record
from problems.tables import format_table
from qsocp.datasets import NOISES

CELL = ["snr", "n", "noise"]
KEYS = [*CELL, "method", "tuning"]
CRITERIA = ["mise", "ga", "ga_cut", "va", "mape"]
ISES = ["ise1", "ise2", "ise3", "ise4"]

# The text numbers t3 as 3 and Cauchy as 4. The tables only make sense the other way round.
_NOISE_OF_NUMBER = {1: "normal", 2: "mixture", 3: "cauchy", 4: "t3"}
_ORDERS = {"noise": NOISES, "method": METHODS, "tuning": TUNINGS}


def paper_figures() -> pd.DataFrame:
    """The paper's tables, indexed by KEYS. Its GIC columns stand beside each reading of the GIC."""
    table = pd.read_csv(Path(__file__).with_name("paper.csv"), comment="#")
    table["noise"] = table.pop("noise_number").map(_NOISE_OF_NUMBER)
    table["ga_cut"] = table["ga"]
    by_gic = table[table["tuning"] == "gic"]
    readings = [by_gic.assign(tuning=name) for name in TUNINGS if name.startswith("gic_")]
    return pd.concat([table, *readings]).set_index(KEYS)


def summarize(records: Sequence[Record]) -> pd.DataFrame:
    """A row for each cell, method and tuning; for each criterion its mean, `_se` and `_paper`."""
    fits = pd.DataFrame(
        record | scores | {"tuning": tuning}
        for record in records
        for tuning, scores in record["scores"].items()
    )
    fits["uncertified"] = fits["status"] != "optimal"
    groups = fits.sort_values("repetition").groupby(KEYS)
    summary = pd.DataFrame({"repetitions": groups.size(), "uncertified": groups["uncertified"].sum()})
    paper = paper_figures().reindex(summary.index)
    for name in CRITERIA + ISES:
        summary[name] = groups[name].mean()
        summary[f"{name}_se"] = groups[name].sem()
        summary[f"{name}_paper"] = paper[name]
    return summary.reset_index().sort_values(KEYS, key=_rank, ignore_index=True)


def format_summary(summary: pd.DataFrame) -> str:
    """The paper's two tables for each SNR and tuning, each entry as `mean (standard error) [paper]`."""
    parts = ["Each entry is our mean (its standard error) [the paper's figure]."]
    for (snr, tuning), part in summary.groupby(["snr", "tuning"], sort=False):
        for names in (CRITERIA, ISES):
            rows = [
                {key: row[key] for key in ("n", "noise", "method", "repetitions")}
                | {name.upper(): _entry(row, name) for name in names}
                for row in part.to_dict("records")
            ]
            parts.append(f"SNR {snr}, tuned by {tuning}\n{format_table(rows)}")
    if uncertified := summary["uncertified"].sum():
        parts.append(f"Warning: {uncertified} of the chosen fits were not certified optimal.")
    return "\n\n".join(parts)


def format_timing(records: Sequence[Record]) -> str:
    """Mean seconds for a tuned fit in one worker, drawing and scoring included."""
    seconds = pd.DataFrame(records).groupby(["n", "method"])[["cpu_seconds", "wall_seconds"]]
    table = seconds.mean().assign(fits=seconds.size()).reset_index().sort_values(["n", "method"], key=_rank)
    return format_table(table.to_dict("records"), formats={"cpu_seconds": ".2f", "wall_seconds": ".2f"})


def _rank(column: pd.Series) -> pd.Series:
    return column.map(_ORDERS[column.name].index) if column.name in _ORDERS else column


def _entry(row: Record, name: str) -> str:
    error, paper = row[f"{name}_se"], row[f"{name}_paper"]
    text = f"{row[name]:.3f}" + ("" if np.isnan(error) else f" ({error:.3f})")
    return text + ("" if np.isnan(paper) else f" [{paper:.3f}]")
