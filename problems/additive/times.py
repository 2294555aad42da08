"""CPU seconds of a whole fit at 0.9: beside mgcv's `gam` with REML, and as the rows grow."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd

import qsocp as qs
from problems import r
from problems.additive.tables import TABLES, Table

_N_RUNS = 3  # of which the quickest counts
_FEW_ROWS = 20_000  # more are timed once


def five_smooths(n_rows: int) -> Table:
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(n_rows, 5))
    y = np.sin(x * [2, 4, 6, 8, 10]).sum(axis=1) + (0.5 + x[:, 0]) * rng.normal(size=n_rows)
    names = [f"x{place}" for place in range(5)]
    return Table(pd.DataFrame(np.column_stack([y, x]), columns=["y", *names]), "y", names, [])


def ours(table: Table) -> float:
    seconds = []
    for _ in range(_N_RUNS if len(table.rows) < _FEW_ROWS else 1):
        start = time.process_time()
        qs.AdditiveQuantileRegressor(table.formula, 0.9).fit(table.rows)
        seconds.append(time.process_time() - start)
    return min(seconds)


def mgcv(table: Table) -> float:
    names = ", ".join(f'"{name}"' for name in table.rows.columns)
    fit = f'gam({table.response} ~ {table.r_terms()}, data = rows, method = "REML")'
    call = f"""{{
        rows <- setNames(data.frame(x), c({names}))
        min(replicate(if (nrow(rows) < {_FEW_ROWS}) {_N_RUNS} else 1, sum(system.time({fit})[1:2])))
    }}"""
    return float(r.timed("mgcv", call, table.rows.to_numpy(), np.zeros(len(table.rows)))[1][0])


def report(names: Sequence[str], sizes: Sequence[int], *, has_mgcv: bool) -> str:
    tables = {name: TABLES[name]() for name in names} | {
        f"five smooths, {n:,} rows": five_smooths(n) for n in sizes
    }
    seconds = pd.DataFrame({"qsocp": [ours(table) for table in tables.values()]}, list(tables))
    if has_mgcv:
        seconds["mgcv"] = [mgcv(table) for table in tables.values()]
        seconds["ratio"] = seconds["qsocp"] / seconds["mgcv"]
    return f"CPU seconds\n{seconds.to_string(float_format='{:.3f}'.format)}"
