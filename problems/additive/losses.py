"""Held-out check loss on three folds of each table, beside qgam's and that of mgcv's `gaulss`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import qsocp as qs
from problems import r
from problems.additive.tables import TABLES, Table

QUANTILES = (0.5, 0.9)
PEERS = {"qgam": "qgam", "gaulss": "mgcv"}  # with their packages
_N_FOLDS = 3
_FITS = {  # each gives a column for each quantile
    "qgam": """sapply(taus, function(tau) {{
        capture.output(fit <- qgam({response} ~ {terms}, data = train, qu = tau))
        predict(fit, test)
    }})""",
    "gaulss": """{{
        fit <- gam(list({response} ~ {terms}, ~ {terms}), data = train, family = gaulss())
        moments <- predict(fit, test, type = "response")
        moments[, 1] + outer(1 / moments[, 2], qnorm(taus))
    }}""",
}


def folds_of(table: Table, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(len(table.rows)) % _N_FOLDS


def ours(table: Table, seed: int) -> np.ndarray:
    """Each row's predictions from the other folds. Each quantile is fitted alone, as qgam's is."""
    folds = folds_of(table, seed)
    predicted = np.empty((len(folds), len(QUANTILES)))
    for fold in range(_N_FOLDS):
        for place, quantile in enumerate(QUANTILES):
            fit = qs.AdditiveQuantileRegressor(table.formula, quantile).fit(table.rows[folds != fold])
            predicted[folds == fold, place] = fit.predict(table.rows[folds == fold])
    return predicted


def peer(method: str, table: Table, seed: int) -> np.ndarray:
    """The same from R. The folds go in the place of y."""
    names = ", ".join(f'"{name}"' for name in table.rows.columns)
    call = f"""if (length(y) == {len(table.rows)}) {{
        rows <- setNames(data.frame(x), c({names})); taus <- c{QUANTILES}
        predicted <- matrix(0, nrow(rows), length(taus))
        for (fold in unique(y)) {{
            train <- rows[y != fold, ]; test <- rows[y == fold, ]
            predicted[y == fold, ] <- {_FITS[method].format(response=table.response, terms=table.r_terms())}
        }}
        t(predicted)
    }}"""
    _, numbers = r.timed(PEERS[method], call, table.rows.to_numpy(), folds_of(table, seed).astype(float))
    return numbers.reshape(-1, len(QUANTILES))


def kept_peer(method: str, name: str, table: Table, seed: int, folder: Path) -> np.ndarray:
    """R takes minutes, so its predictions are kept in the folder."""
    file = folder / f"{name}-{method}-{seed}.npy"
    if not file.is_file():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(file, peer(method, table, seed))
    return np.load(file)


def run(names: Sequence[str], seeds: Sequence[int], peers: Sequence[str], folder: Path) -> pd.DataFrame:
    """A row for each table, division into folds, method and quantile."""
    records = []
    for name in names:
        table = TABLES[name]()
        y = table.rows[table.response].to_numpy()
        for seed in seeds:
            answers = {"qsocp": ours(table, seed)}
            answers |= {method: kept_peer(method, name, table, seed, folder) for method in peers}
            for method, predicted in answers.items():
                for quantile, residuals in zip(QUANTILES, y - predicted.T, strict=True):
                    loss = np.mean(residuals * (quantile - (residuals < 0)))
                    records.append((name, method, quantile, loss, np.mean(residuals <= 0)))
    return pd.DataFrame(records, columns=["table", "method", "tau", "loss", "below"])


def report(results: pd.DataFrame) -> str:
    means = results.pivot_table(["loss", "below"], "table", ["method", "tau"], sort=False)
    losses = means["loss"]
    peers = [method for method in PEERS if method in losses]
    columns = {f"over {method}": losses["qsocp"] / losses[method] for method in peers}
    table = pd.concat(columns | {"loss": losses["qsocp"], "share below": means["below"]["qsocp"]}, axis=1)
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return f"Held-out check loss\n{table.to_string(float_format='{:.3f}'.format)}"
