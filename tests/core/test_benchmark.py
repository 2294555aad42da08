"""The benchmark is fair: peers solve the same problem, and a verdict follows from what was measured."""

import csv
import time
from dataclasses import replace

import numpy as np
import pytest

from problems.benchmark import contenders as who
from problems.benchmark import parts, rows
from problems.benchmark.__main__ import main
from problems.benchmark.cases import paper_case, sparse_case, tall_case
from problems.benchmark.measure import Measurement, measure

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
    assert case.objective(peer.fit(case).coefficients) == pytest.approx(
        case.problem().solve().objective, rel=1e-4
    )


@pytest.mark.parametrize(
    ("peer", "result", "is_lower_bound"),
    [
        ({"seconds": 20.0}, "met", False),
        ({"seconds": 5.0}, "missed", False),
        ({"seconds": 20.0, "answer": None}, "met", True),
        ({"seconds": 5.0, "answer": None}, "undecided", True),
        ({"note": "skipped", "answer": None}, "not measured", False),
    ],
)
def test_a_verdict_follows_from_the_ratio(peer, result, is_lower_bound):
    answer = who.ours().fit(TALL)
    row = rows.against_peer(TALL, Measurement(1.0, answer), Measurement(**{"answer": answer} | peer), 10)
    assert (row["result"], row["is lower bound"]) == (result, is_lower_bound)


def test_a_quick_answer_that_is_not_certified_meets_no_target():
    good = who.ours().fit(TALL)
    bad = Measurement(1.0, replace(good, solution=replace(good.solution, status="inaccurate")))
    assert rows.against_peer(TALL, bad, Measurement(99.0, good), 10)["result"] == "missed"
    assert rows.against_base(bad, Measurement(1.0, good), 2)["result"] == "missed"


def hangs(case):
    time.sleep(1000 if case.y.size == TALL.y.size else 0)


def raises(case):
    raise ArithmeticError("no luck")


def hoards(case):
    np.ones(25_000_000 if case.y.size == TALL.y.size else 1)
    return who.ours().fit(case)


def test_a_contender_that_hangs_fails_or_is_absent_is_recorded_as_such():
    assert measure(who.Contender("", hangs), TALL, cap=0.05, repeats=1).was_stopped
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
    assert skipped["result"] == "not measured"
    report = (tmp_path / "benchmark.md").read_text()
    assert all(part in report for part in ("cores", "## lasso", "at least 10", "--sugar"))


def test_rows_that_the_time_did_not_reach_are_reported_as_not_measured(tmp_path):
    main(["--minutes", "1e-12", "--parts", "sparse", "tall", "--output", str(tmp_path)])
    assert "Rows: 2 not measured." in (tmp_path / "benchmark.md").read_text()
