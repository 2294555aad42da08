"""Select the brain regions whose time courses predict the ADHD index, as the paper does."""

import argparse
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import qsocp as qs
from problems.adhd import synthetic
from problems.adhd.phenotypes import StudyError
from problems.adhd.regions import LITERATURE, REGIONS
from problems.adhd.study import Study, find_site, load_study
from problems.stability import add_stability_options, draw_norms, select_stably, write_selection
from problems.tables import format_table, write_csv, write_text

# A bootstrap sample holds about 63% of the subjects, and 11 coefficients are not penalized.
_FEWEST_SUBJECTS = 30
# With 59 curves of like size, a path can go from empty to saturated in three steps of the default grid.
_N_LAMBDAS = 150


def main(argv: Sequence[str] | None = None) -> None:
    args = parse_arguments(argv)
    try:
        analyse(args)
    except (StudyError, OSError) as error:
        raise SystemExit(str(error)) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def analyse(args: argparse.Namespace) -> None:
    if args.synthetic:
        synthetic.write_study(args.folder, seed=args.seed)
    site = find_site(args.folder)
    marker = site / synthetic.MARKER
    origin = "synthetic" if marker.exists() else "download"
    heading = marker.read_text().strip() if marker.exists() else f"ADHD-200 data in {site}"

    study = load_study(site, allow_questionable_run=args.allow_questionable_run)
    write_csv(args.output / "subjects.csv", [{"data": origin, **row} for row in study.subjects])
    sample = (
        f"{heading}\n\n{describe_sample(study)}\nEach subject is listed in {args.output / 'subjects.csv'}"
    )
    print(sample + "\n", flush=True)
    if len(study.response) < _FEWEST_SUBJECTS:
        raise StudyError(
            f"only {len(study.response)} subjects are left; the analysis needs {_FEWEST_SUBJECTS}"
        )

    data = qs.FunctionalData(study.curves, study.covariates, names=REGIONS)
    results = select_stably(data, study.response, args, n_lambdas=_N_LAMBDAS)
    write_selection(results, args.output / "regions.csv", data=origin)
    draw_norms(results, args.output / "norms.png", "SYNTHETIC DATA" if marker.exists() else "ADHD-200, NYU")
    selection = describe_selection(results)
    write_text(args.output / "report.txt", f"{sample}\n\n{selection}\n")
    print(f"\n{selection}\n\n{heading}\nWrote report.txt, regions.csv and norms.png in {args.output}")


def describe_sample(study: Study) -> str:
    counts = Counter(row["reason"] for row in study.subjects)
    table = format_table({"outcome": reason, "subjects": count} for reason, count in counts.most_common())
    return f"Kept {len(study.response)} of {len(study.subjects)} subjects\n{table}"


def describe_selection(results: Mapping[str, Any]) -> str:
    """The paper's two tables: the regions selected, and which of the literature's areas they are in."""
    selected = [
        {"method": method, "region": region, "median norm": row["median_norm"], "frequency": row["frequency"]}
        for method, result in results.items()
        for region, row in result.table.sort_values("median_norm", ascending=False).iterrows()
        if row["selected"]
    ]
    areas = [
        {"area": area} | {method: _sides(area, result.selected) for method, result in results.items()}
        for area in LITERATURE
    ]
    counts = ", ".join(f"{method} {len(result.selected)}" for method, result in results.items())
    return (
        f"Selected regions, with a median L2 norm above 1e-5: {counts}\n"
        f"{format_table(selected, formats={'frequency': '.2f'})}\n\n"
        f"Hemispheres selected in the seven areas known from the literature\n{format_table(areas)}"
    )


def _sides(area: str, selected: Sequence[str]) -> str:
    """The vermis lies on the midline, and counts for both sides as in the paper."""
    return " ".join(side for side in "RL" if area in selected or f"{area} {side}" in selected)


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m problems.adhd", description=__doc__)
    parser.add_argument("folder", metavar="DIR", type=Path, nargs="?", help="the download, or its NYU folder")
    parser.add_argument(
        "--synthetic", action="store_true", help="first write a made-up study into DIR (OUTPUT/synthetic)"
    )
    parser.add_argument(
        "--allow-questionable-run",
        action="store_true",
        help="where the run that passed quality control has no file, use the other run",
    )
    add_stability_options(parser, "results/adhd")
    args = parser.parse_args(argv)
    if args.folder is None and not args.synthetic:
        parser.error("give the folder of your download, or --synthetic")
    args.folder = args.folder or args.output / "synthetic"
    return args


if __name__ == "__main__":
    main()
