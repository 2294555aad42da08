"""The study of generated searches measures what it says."""

from types import SimpleNamespace

import pandas as pd
import pytest

from problems import searches


def test_regret_is_the_exact_score_of_the_choice_over_the_best():
    exact = pd.DataFrame({"lambda": [4.0, 2.0, 1.0], "cv": [3.0, 2.0, 2.1]})
    fit = SimpleNamespace(tuning_=SimpleNamespace(value=1.0))
    assert searches.regret(searches.draw(11, None), fit, exact) == pytest.approx(0.05)


def test_a_small_search_is_compared_and_reported(capsys):
    searches.main(["--first-seed", "21", "--searches", "1"])
    assert "auto: within 0.5% of the best in 1 of 1" in capsys.readouterr().out
