"""Every method on the same random splits of each real data set, and the tables that compare them."""

import time
import warnings
from collections.abc import Sequence
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from problems.defaults import data
from problems.defaults.methods import METHODS, PEERS, QUANTILES, Task, check_loss

_TRAINING_SHARE = 0.75


def run_split(folder: Path, name: str, seed: int, methods: Sequence[str]) -> list[dict[str, object]]:
    curves, y = data.read(folder, name)
    train, test = np.split(np.random.default_rng(seed).permutation(len(y)), [round(_TRAINING_SHARE * len(y))])
    task, rows = Task(curves[train], y[train], curves[test], seed), []
    for method in methods:
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is lowest at lambda")
            start = time.process_time()
            answer = METHODS[method](task)
            seconds = answer.seconds or time.process_time() - start
        for quantile, predicted in zip(QUANTILES, answer.predictions.T, strict=True):
            label = {"data": name, "seed": seed, "method": method, "tau": quantile}
            scores = {
                "loss": check_loss(y[test] - predicted, quantile),
                "coverage": np.mean(y[test] <= predicted),
            }
            rows.append(label | scores | {"seconds": seconds / len(QUANTILES), "slopes": answer.slopes})
    return rows


def run(folder: Path, names: Sequence[str], seeds: Sequence[int], methods: Sequence[str]) -> pd.DataFrame:
    """A row for each data set, split, method and quantile."""
    tasks = (delayed(run_split)(folder, name, seed, methods) for seed, name in product(seeds, names))
    return pd.DataFrame([row for rows in Parallel()(tasks) for row in rows])


def report(results: pd.DataFrame) -> str:
    means = results.pivot_table(["loss", "coverage", "seconds"], ["tau", "data"], "method", sort=False)
    peers = [name for name in PEERS if name in means["loss"]] or list(means["loss"])
    ratios = means["loss"].div(means["loss"][peers].min(axis=1), axis=0)
    sections = {}
    for quantile in QUANTILES:
        table = ratios.loc[quantile]
        footer = {
            "geometric mean": np.exp(np.log(table).mean()),
            "coverage": means["coverage"].loc[quantile].mean(),
        }
        title = f"tau = {quantile}: mean test check loss, over that of the data set's best peer"
        sections[title] = pd.concat([table, pd.DataFrame(footer).T])
    sections["CPU seconds for one tuned fit"] = means["seconds"].groupby("data", sort=False).mean()
    with_slopes = results[results["slopes"].notna() & (results["tau"] == QUANTILES[0])]
    if results["seed"].nunique() > 1 and len(with_slopes):
        correlations = with_slopes.groupby(["data", "method"], sort=False)["slopes"].agg(mean_correlation)
        sections["Mean correlation of the slopes between splits"] = correlations.unstack(sort=False)
    return "\n\n".join(
        f"{title}\n{table.to_string(float_format='{:.3f}'.format)}" for title, table in sections.items()
    )


def mean_correlation(slopes: Sequence[np.ndarray]) -> float:
    """Over all pairs. A slope that is zero is correlated with no other."""
    pairs = combinations(slopes, 2)
    return float(np.mean([np.corrcoef(a, b)[0, 1] if a.any() and b.any() else 0.0 for a, b in pairs]))
