"""Small fits that each format version keeps in a file here, beside what its writer made of them.

`python cases.py`, with a release on the path, writes that release's folder.
"""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import qsocp as qs

Z = np.sin(np.arange(1, 24 * 16 + 1) ** 2).reshape(24, 16)
TABLE = pd.DataFrame(Z[:, :3], columns=list("abc")).assign(site=list("xyz") * 8)
Y = 2 * Z[:, 0] + Z[:, 5] + (TABLE["site"] == "z").to_numpy() + 0.2 * Z[:, 15]
CURVES = qs.FunctionalData({"u": Z[:, 4:12], "v": Z[:, 9:14]}, TABLE[["a", "site"]], grids={"u": range(8)})
GROUPS = np.repeat(list("hgfedcba"), 3)
P, F = qs.PenalizedQuantileRegressor, qs.FunctionalQuantileRegressor
CASES = {
    "categories": (P(lambda2=1, groups={"b": "g", "c": "g"}, unpenalized="a", scale=True), TABLE),
    "curves": (F(lambdas=[1, 0.3], tuning="bic"), CURVES),
    "joint": (P([0.7, 0.3], lambda1=1, joint=True, non_crossing=TABLE[:4]), TABLE),
    "adaptive": (P(lambdas=[2, 0.5], tuning="aic", reweight="adaptive"), TABLE),
    "scad": (P(lambda1=2, reweight="scad"), TABLE),
    "shapes": (F(lambda2=0.1, shapes={"u": ["nonnegative", ("zero", 6, 7)]}), CURVES),
}
if hasattr(qs, "Basis"):  # from version 3 on
    LONG = np.sin(np.arange(24 * 150) ** 2).reshape(24, 150) + Z[:, :1] * np.linspace(0, 3, 150)
    MIXED = qs.FunctionalData(
        {"long": LONG, "image": Z.reshape(24, 4, 4)}, grids={"long": np.arange(150) ** 1.5}
    )
    CASES |= {
        "learned": (F([0.2, 0.6], joint=True, cv=2, n_lambdas=10, random_state=0), MIXED),
        "interval": (F(lambda2=0.1, penalty="ridge", basis="interval"), MIXED),
        "fpca": (F(lambda2=0.1, basis={"u": "fpca"}), CURVES),
    }
if hasattr(qs, "AdditiveQuantileRegressor"):  # from version 5 on
    FORMULA = "s(a, k=5, shape='convex') + ti(a, b, k=4) + scale(c) + C(site, Sum) + re(unit, b) + curve(u)"
    PANEL = qs.FunctionalData({"u": Z[:, 4:12]}, TABLE.assign(unit=GROUPS))
    CASES["additive"] = (qs.AdditiveQuantileRegressor(FORMULA, [0.6, 0.3]), PANEL)


def answers(fit, X):
    return {
        "predictions": fit.predict(X).tolist(),
        "coef": np.asarray(fit.coef_).tolist(),
        "summary": fit.summary(),
    }


if __name__ == "__main__":
    for name, (estimator, X) in CASES.items():
        groups = GROUPS if name == "categories" and hasattr(qs, "bootstrap") else None  # from version 4 on
        qs.save(
            estimator.fit(X, Y, **({} if groups is None else {"groups": groups})),
            path := Path(f"{name}.qsocp"),
        )
        version = json.loads(zipfile.ZipFile(path).read("manifest.json"))["version"]
        (folder := Path(f"version_{version}")).mkdir(exist_ok=True)
        path.rename(folder / path)
    (folder / "answers.json").write_text(json.dumps({name: answers(*case) for name, case in CASES.items()}))
    if version == 1:
        (folder / "all.pickle").write_bytes(pickle.dumps(CASES))
