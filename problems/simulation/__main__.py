"""Rerun the paper's simulation, or a part of it. Run the same command again to resume."""

import argparse
import time
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from problems import options
from problems.simulation import claims, figures
from problems.simulation.design import METHODS, SIZES, SNR_FACTORS, SNRS, Settings, list_units
from problems.simulation.store import Record, ResumeError, Store
from problems.simulation.summary import format_summary, format_timing, summarize
from problems.tables import format_table, write_csv, write_text
from qsocp.datasets import NOISES


def main(argv: Sequence[str] | None = None) -> None:
    args = parse_arguments(argv)
    settings = Settings(**{field.name: getattr(args, field.name) for field in fields(Settings)})
    units = list_units(args.repetitions, args.n, args.snr, args.noise, args.method)
    try:
        if args.report_only and not args.output.is_dir():
            raise SystemExit(f"{args.output} holds no results")
        store = Store(args.output, settings)
        if not args.report_only:
            start = time.perf_counter()
            with options.workers(args.jobs, args.scheduler):
                count = store.complete(units)
            seconds = time.perf_counter() - start
            print(f"Ran {count} tuned fits in {seconds:.0f} s; {len(units) - count} were already saved.")
    except (ResumeError, OSError) as error:
        raise SystemExit(str(error)) from None
    except KeyboardInterrupt:
        print(f"Stopped. Finished fits are in {args.output}; the same command resumes.")
        raise SystemExit(130) from None

    records = [record for unit in units if (record := store.load(unit))]
    if not records:
        raise SystemExit(f"{args.output} holds no results for this part of the design")
    print(write_report(store, records))
    print(f"Wrote report.txt, summary.csv, slopes.png and comparison.png in {args.output}")


def write_report(store: Store, records: Sequence[Record]) -> str:
    summary = summarize(records)
    sections = [str(store.settings), format_summary(summary)]
    if (store.settings.quantiles, store.settings.n_points) != (1, 256):
        sections.insert(1, "Note: the paper's figures are for the median alone (K = 1), with N = 256.")
    if agreement := claims.agreement(summary):
        sections.append(f"Cells near the paper's, and the median ratio (range)\n{format_table(agreement)}")
        sections.append(
            f"Mean |log(ours / paper)| of validation-tuned MISE and MAPE: {claims.distance(summary):.3f}"
        )
    if checked := claims.check_claims(summary):
        sections.append(f"Cells in which each claim holds\n{format_table(checked)}")
    sections.append(f"Seconds for one tuned fit\n{format_timing(records)}\n")
    report = "\n\n".join(sections)
    write_text(store.folder / "report.txt", report)
    write_csv(store.folder / "summary.csv", summary.round(4).to_dict("records"))
    figures.draw_slopes(store.settings, records, store.folder / "slopes.png")
    figures.draw_comparison(summary, store.folder / "comparison.png")
    return report


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m problems.simulation", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/simulation"), help="(%(default)s)")
    parser.add_argument("--report-only", action="store_true", help="summarize what is saved, and fit nothing")
    options.add_worker_options(parser)

    part = parser.add_argument_group("the part to run (all of it unless given); parts can share a folder")
    part.add_argument("--repetitions", type=options.positive_int, default=100, help="(%(default)s)")
    part.add_argument("--n", type=_sample_size, nargs="+", default=SIZES, help="training sizes %(default)s")
    part.add_argument("--snr", type=options.positive_int, nargs="+", default=SNRS, help="%(default)s")
    part.add_argument("--noise", choices=NOISES, nargs="+", default=NOISES)
    part.add_argument("--method", choices=METHODS, nargs="+", default=METHODS)

    add = parser.add_argument_group("settings; a folder keeps those that it was started with").add_argument
    add("--seed", type=options.seed, help="(%(default)s)")
    add("--quantiles", type=_odd_count, metavar="K", help="composite fits at k/(K+1), K odd (%(default)s)")
    add("--noise-level", choices=SNR_FACTORS, help="as in the paper's text, or its tables (%(default)s)")
    add("--curve-range", choices=("curve", "point", "sample"), help="see make_simulation (%(default)s)")
    add("--level", type=options.positive_int, help="depth of the wavelet transform (%(default)s)")
    add("--n-points", type=int, choices=[2**j for j in range(4, 11)], help="N (%(default)s)")
    add("--n-lambdas", type=_grid_size, help="grid size of the paper's methods (%(default)s)")
    parser.set_defaults(**vars(Settings()))

    args = parser.parse_args(argv)
    if 2**args.level > args.n_points:
        parser.error(f"--level {args.level} is too deep for {args.n_points} points")
    return args


def _sample_size(text: str) -> int:
    if options.positive_int(text) < 20:
        raise argparse.ArgumentTypeError("a training sample needs at least 20 rows")
    return int(text)


def _grid_size(text: str) -> int:
    if options.positive_int(text) < 2:
        raise argparse.ArgumentTypeError("a grid needs at least 2 values")
    return int(text)


def _odd_count(text: str) -> int:
    if options.positive_int(text) % 2 == 0:
        raise argparse.ArgumentTypeError("K must be odd, so that the median is among the quantiles")
    return int(text)


if __name__ == "__main__":
    main()
