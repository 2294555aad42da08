"""The default beside the paper's estimator, on the paper's model with n = 200, SNR 5 and normal noise."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import qsocp as qs

_PRESETS = {"default": "adaptive", "paper": "paper"}


def repetition(seed: int, tuning: str) -> list[dict[str, object]]:
    rng = np.random.default_rng(seed)
    train, held_out, test = (qs.datasets.make_simulation(n, random_state=rng) for n in (200, 200, 2000))
    data = [qs.FunctionalData(sample.curves, sample.scalars) for sample in (train, held_out, test)]
    validation = (data[1], held_out.y) if tuning == "validation" else None
    rows = []
    for name, preset in _PRESETS.items():
        model = qs.FunctionalQuantileRegressor(preset=preset, n_jobs=1, progress=False, random_state=seed)
        start = time.process_time()
        slopes = np.array(list(model.fit(data[0], train.y, validation=validation).slopes_.values()))
        rows.append(
            {
                "method": name,
                "CPU seconds": time.process_time() - start,
                "signal error": np.abs(model.predict(data[2]) - test.signal).mean(),
                "group accuracy": np.mean(slopes.any(axis=1) == train.slopes.any(axis=1)),
                "summed ISE": ((slopes - train.slopes) ** 2).mean(axis=1).sum(),
            }
        )
    return rows


def report(seeds: Sequence[int], tuning: str) -> str:
    results = Parallel()(delayed(repetition)(seed, tuning) for seed in seeds)
    table = pd.DataFrame([row for rows in results for row in rows]).groupby("method").agg(["mean", "sem"])
    return (
        f"{len(seeds)} repetitions of the paper's simulation, tuned by {tuning}\n{table.round(3).to_string()}"
    )
