"""Which excitation wavelengths of sugar's fluorescence spectra predict its ash content?

The data are R. Bro's (1999), Chemometrics and Intelligent Laboratory Systems 46, 133-147.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

import qsocp as qs
from problems.stability import add_stability_options, draw_norms, select_stably, write_selection
from problems.tables import format_table

_ARRAYS = "X (samples, excitations, emissions), excitation_nm, emission_nm and ash"


def read_sugar(path: Path) -> tuple[Any, np.ndarray]:
    """One emission spectrum for each excitation, on its grid in nm, and the ash content."""
    with np.load(path) as arrays:
        names = [f"{nm:g} nm" for nm in arrays["excitation_nm"]]
        grids = dict.fromkeys(names, arrays["emission_nm"])
        return qs.FunctionalData(arrays["X"], names=names, grids=grids), arrays["ash"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.sugar", description=__doc__)
    parser.add_argument("file", type=Path, help=f"an .npz file of {_ARRAYS}")
    add_stability_options(parser, "results/sugar")
    args = parser.parse_args(argv)
    try:
        data, ash = read_sugar(args.file)
    except (OSError, EOFError, KeyError, TypeError, ValueError, BadZipFile) as error:
        raise SystemExit(f"cannot read {args.file} as an .npz file of {_ARRAYS}: {error}") from None

    results = select_stably(data, ash, args, n_lambdas=30)
    write_selection(results, args.output / "excitations.csv")
    draw_norms(results, args.output / "norms.png", "Sugar: ash on the emission spectrum at each excitation")
    rows = [
        {"excitation": name} | {method: _entry(result.table.loc[name]) for method, result in results.items()}
        for name in next(iter(results.values())).norms.columns
    ]
    print(f"\nSelection frequency (median L2 norm); * marks a median above 1e-5\n{format_table(rows)}")
    print(f"Wrote excitations.csv and norms.png in {args.output}")


def _entry(row: Any) -> str:
    return f"{row['frequency']:.2f} ({row['median_norm']:.1e})" + (" *" if row["selected"] else "")


if __name__ == "__main__":
    main()
