"""The quick start and the solver comparison run, and report what happened."""

import csv

import pytest
from matplotlib.image import imread

import qsocp as qs
from problems import compare_solvers, quickstart
from qsocp.solvers.ipm.solver import InteriorPoint
from qsocp.solvers.registry import BUILT_IN


def test_the_quick_start_fits_verifies_and_plots(tmp_path, capsys):
    quickstart.main(["--points", "16", "--output", str(tmp_path / "new")])
    printed = capsys.readouterr().out
    rows = {line[:25].strip(): line[25:].split() for line in printed.splitlines()}
    errors = [float(rows[name][0]) for name in ("the default", "the paper's estimator", "no slopes")]
    assert max(errors[:2]) < 0.2 * errors[2]
    assert rows["the default"][1:5] == rows["the truth"][1:] == ["1", "2", "3", "4"]
    assert "12 of dimension 33" in printed
    assert printed.rstrip().endswith("The solvers agree.")
    assert imread(tmp_path / "new" / "slopes.png").std() > 0


def test_the_quick_start_fails_if_the_solvers_do_not_agree(tmp_path, monkeypatch):
    verify = qs.verify
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **options: None)
    monkeypatch.setattr(qs, "verify", lambda problem: verify(problem, ["ipm", "admm"], max_iter=1))
    with pytest.raises(SystemExit, match="1"):
        quickstart.main(["--points", "16", "--output", str(tmp_path)])


def compared(tmp_path, arguments):
    compare_solvers.main([*arguments.split(), "--output", str(tmp_path / "solvers.csv")])
    with (tmp_path / "solvers.csv").open() as file:
        return {(row["problem"], row["solver"]): row for row in csv.DictReader(file)}


class Picky(InteriorPoint):
    def objection(self, form):
        return "no constraints, please" if form.is_constrained else None


def test_the_comparison_tabulates_time_gap_and_support_and_says_who_refused(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(BUILT_IN, "picky", Picky())
    rows = compared(tmp_path, "--problems lasso nonnegative --solvers ipm admm picky")
    assert "no constraints, please" in rows.pop(("nonnegative", "picky"))["note"]
    assert len(rows) == 5
    for row in rows.values():
        assert row["status"] == "optimal"
        assert float(row["seconds"]) > 0
        assert max(float(row["gap"]), float(row["excess"])) <= 1e-6
        assert 0 < int(row["support"]) < 12 * 32
    assert "| support |" in capsys.readouterr().out


def test_the_comparison_passes_its_limits_on(tmp_path):
    (rough,) = compared(tmp_path, "--problems tall --solvers ipm --tol 0.1").values()
    (cut,) = compared(tmp_path, "--problems tall --solvers ipm --time-limit 1e-9").values()
    assert 1e-6 < float(rough["gap"]) <= 0.1
    assert (cut["status"], cut["excess"]) == ("time_limit", "")
    with pytest.raises(SystemExit):
        compared(tmp_path, "--tol -1")
