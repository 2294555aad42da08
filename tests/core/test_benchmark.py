"""The benchmark is fair: peers solve the same problem, and a ratio follows from what was measured."""

import csv
import os
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from threadpoolctl import threadpool_info

from problems.benchmark import catalogue, generated, parts, refits, report, rows
from problems.benchmark import contenders as who
from problems.benchmark.__main__ import main
from problems.benchmark.cases import paper_case, sparse_case, tall_case
from problems.benchmark.measure import Measurement, combined, measure

GROUPED = paper_case(20, 16).at(0.1, 0.3)
TALL = replace(tall_case(500, 3), quantile=0.3)


@pytest.mark.parametrize(
    ("peer", "case"),
    [
        (who.PLAIN_CVXPY, GROUPED),
        (who.ASGL, GROUPED),
        (who.COMPILED_SCS, GROUPED),
        (who.COMPILED_CLARABEL, replace(GROUPED, variant="fused", quantile=(0.2, 0.7))),
        (who.SCIKIT_LEARN, sparse_case(50, 200, 0.1).at(0.1, 0.3)),
        (who.QUANTREG_FN, TALL),
    ],
    ids=lambda value: value.name,
)
@pytest.mark.filterwarnings("ignore")
def test_a_peer_minimizes_our_objective(peer, case):
    if peer.absence and peer.absence():
        pytest.skip(peer.absence())
    assert case.objective(peer.fit(case).point) == pytest.approx(case.problem().solve().objective, rel=1e-4)


@pytest.mark.parametrize("peer", [catalogue.CVXPY, catalogue.RQSS], ids=lambda peer: peer.name)
def test_a_peer_fits_our_spline(peer):
    if peer.absence and peer.absence():
        pytest.skip(peer.absence())
    entry = catalogue.Entry("spline_20k_rounded", small=True)
    optimum = catalogue.QSOCP.fit(entry).solution.objective
    assert entry.objective(peer.fit(entry).point) == pytest.approx(optimum, rel=1e-5)


def measured(seconds, ending):
    answer = who.ours().fit(TALL)
    return {
        "finished": Measurement(seconds, answer),
        "stopped": Measurement(seconds),
        "uncertified": Measurement(
            seconds, replace(answer, solution=replace(answer.solution, status="inaccurate"))
        ),
        "absent": Measurement(note="skipped"),
    }[ending]


@pytest.mark.parametrize(
    ("own", "peer", "shown"),
    [
        ("finished", "finished", "10"),
        ("finished", "stopped", "> 10"),
        ("stopped", "finished", "< 10"),
        ("uncertified", "finished", "< 10"),
        ("uncertified", "stopped", ""),
        ("finished", "absent", ""),
    ],
)
def test_a_side_that_fell_short_makes_the_ratio_a_bound(own, peer, shown):
    row = rows.against_peer(TALL, measured(2.0, own), measured(20.0, peer))
    assert rows.shown(row["ratio"], row["bound"]) == shown
    assert bool(row["note"]) == (shown != "10")


def test_the_mean_names_what_it_leaves_out(tmp_path):
    cases = [("a", 0.5, ""), ("b", 32.0, ">"), ("d", 3.0, "<"), ("e", np.nan, "")]
    keys, shared = ("problem", "ratio", "bound"), {"topic": catalogue.SPEED, "note": ""}
    speeds = [dict(zip(keys, case, strict=True)) | shared for case in cases]
    assert "over 2 cases: > 4. " in report.section(speeds)
    assert report.section(speeds).endswith(": d, e.")
    report.save_plot(tmp_path, {"catalogue": speeds})
    assert imread(tmp_path / "catalogue.png").std() > 0


def test_one_slow_process_shows_in_the_spread_and_not_in_the_time():
    answer = who.Answer({})
    result = combined([Measurement(seconds, answer, runs=5) for seconds in (1.7, 1.0, 1.02)])
    assert (result.seconds, result.runs, result.spread) == (1.02, 15, pytest.approx(0.7 / 1.02))


def counts_threads(case):
    counts = {pool["num_threads"] for pool in threadpool_info()} | {int(os.environ["RAYON_NUM_THREADS"])}
    return who.Answer({}, seconds=0.001, remark=str(counts))


def test_a_contender_has_one_thread_and_may_keep_its_own_time():
    result = measure(who.Contender("", counts_threads), TALL, cap=60, repeats=4)
    assert (result.answer.remark, result.seconds, result.runs, result.spread) == ("{1}", 0.001, 3 * 4, 0)


def spins(case):
    while case.y.size == TALL.y.size:
        pass


def hangs(case):
    time.sleep(1000 if case.y.size == TALL.y.size else 0)


def raises(case):
    raise ArithmeticError("no luck")


def hoards(case):
    np.ones(25_000_000 if case.y.size == TALL.y.size else 1)
    return who.ours().fit(case)


def test_a_contender_that_hangs_fails_or_is_absent_is_recorded_as_such():
    for endless in (hangs, spins):
        stopped = measure(who.Contender("", endless), TALL, cap=0.05, repeats=1)
        assert (stopped.answer, stopped.note) == (None, "")
    assert "no luck" in measure(who.Contender("", raises), TALL, cap=60, repeats=1).note
    assert (
        measure(who.Contender("", raises, lambda: "absent"), TALL, cap=60, repeats=1).note
        == "skipped: absent"
    )


def test_peak_memory_counts_what_was_freed_again():
    peak = measure(who.Contender("", hoards), TALL, cap=60, repeats=1).peak_bytes
    if np.isnan(peak):
        pytest.skip("this system keeps no high-water mark")
    assert peak == pytest.approx(200e6, rel=0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's memory")
def test_a_contender_that_takes_too_much_memory_is_a_failure():
    assert "MemoryError" in measure(who.Contender("", hoards), TALL, cap=60, repeats=1, gigabytes=0.1).note


def test_generated_models_are_timed_from_the_first_seed(tmp_path):
    arguments = "--quick --parts generated --first-seed 4 --models 2 --output"
    main([*arguments.split(), str(tmp_path)])
    with (tmp_path / "benchmark.csv").open() as file:
        saved = list(csv.DictReader(file))
    assert [row["problem"] for row in saved] == ["seed 4", "seed 5"]
    assert all(abs(float(row["difference"])) < 1e-5 and "loss" in row["model"] for row in saved)
    assert "qsocp certifies 2 of those" in (tmp_path / "benchmark.md").read_text()


def test_a_generated_model_that_is_not_certified_is_named_and_counts_as_slower():
    keys = ("problem", "status", "peer objective", "ratio", "qsocp MB")
    cases = [
        ("a", "optimal", 1.0, 0.5, 30.0),
        ("b", "optimal", 1.0, 4.0, 5.0),
        ("c", "optimal", 1.0, 32.0, 1.0),
        ("d", "inaccurate", 1.0, 100.0, 1.0),
        ("e", "optimal", np.nan, 100.0, 1.0),
    ]
    shared = {"peer MB": 10.0, "difference": 0.0}
    text = generated.summary([dict(zip(keys, case, strict=True)) | shared for case in cases])
    assert "solves 4 of 5 models, and qsocp certifies 3 of those. Not certified: d." in text
    assert "no slower on 50.0%" in text
    assert "geometric mean is 4, the median 4 and the worst 0.5 (a)" in text
    assert "at most 3 (a) times" in text


def test_rows_are_saved_as_they_finish(tmp_path, monkeypatch):
    def interrupted(plan):
        raise KeyboardInterrupt

    monkeypatch.setitem(parts.PARTS, "path", interrupted)
    arguments = "--quick --repeats 1 --parts lasso sugar path --fractions 0.2 --quantiles 0.3 0.6 --output"
    with pytest.raises(SystemExit, match="finished rows"):
        main([*arguments.split(), str(tmp_path)])
    with (tmp_path / "benchmark.csv").open() as file:
        first, second, skipped = csv.DictReader(file)
    assert (first["tau"], second["tau"], first["lambda/max"]) == ("0.3", "0.6", "0.2")
    assert float(first["ratio"]) == pytest.approx(float(first["peer s"]) / float(first["qsocp s"]))
    assert skipped["note"].startswith("skipped")
    page = (tmp_path / "benchmark.md").read_text()
    assert all(part in page for part in ("cores", "## lasso", "--sugar"))


def test_the_catalogue_times_the_cases_that_were_picked(tmp_path):
    main(["--quick", "--cases", "trend0_*", "nuclear_small", "--output", str(tmp_path)])
    with (tmp_path / "benchmark.csv").open() as file:
        saved = list(csv.DictReader(file))
    speeds = [row for row in saved if row["topic"] == catalogue.SPEED]
    assert [row["problem"] for row in speeds] == ["trend0_10k", "trend0_100k", "nuclear_small"]
    assert all(abs(float(row["difference"])) < 1e-5 and row["solver"] for row in speeds)
    growth = [row["measure"] for row in saved if row["topic"] == catalogue.GROWTH]
    assert growth == ["time over trend0_10k", "memory over trend0_10k", "memory over cvxpy's"]
    assert "Geometric mean over 3 cases" in (tmp_path / "benchmark.md").read_text()
    assert (tmp_path / "catalogue.png").exists()
    with pytest.raises(SystemExit):
        main(["--cases", "no_such_case"])


def test_applied_models_and_refits_are_reported_apart(tmp_path):
    main(["--quick", "--cases", "denoise", "gravity", "rolling", "--output", str(tmp_path)])
    with (tmp_path / "benchmark.csv").open() as file:
        saved = list(csv.DictReader(file))
    assert [row["topic"] for row in saved] == [catalogue.SPEED, catalogue.APPLIED_SPEED, refits.REFITS]
    assert all(abs(float(row["difference"])) < 1e-5 and row["status"] == "optimal" for row in saved)
    assert (tmp_path / "benchmark.md").read_text().count("Geometric mean over 1 cases") == 2


def test_rows_that_the_time_did_not_reach_are_reported_as_not_measured(tmp_path):
    main(["--minutes", "1e-12", "--parts", "sparse", "tall", "--output", str(tmp_path)])
    assert (tmp_path / "benchmark.md").read_text().count("--minutes ran out") == 2
