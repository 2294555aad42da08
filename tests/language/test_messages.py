"""Errors that say what to write instead."""

import numpy as np
import pytest

import qsocp as qs


def test_a_response_against_a_matrix_of_fits_is_told_to_become_a_column():
    with pytest.raises(qs.ModelError, match=r"\(5,\).*\(5, 4\).*v\[:, None\]"):
        np.ones(5) - np.ones((5, 3)) @ qs.Variable((3, 4))


def test_a_nested_difference_is_shown_without_a_multiplier():
    with pytest.raises(qs.ModelError, match=r"write pos\(\|\|z\|\|_2 \+ \(?-1\)?\).parts"):
        qs.ridge(qs.l2(qs.Variable(3, name="z")) - 1)


@pytest.mark.filterwarnings("error")
def test_a_negative_definite_form_is_refused_without_a_warning():
    with pytest.raises(qs.ModelError, match="positive semidefinite"):
        qs.quad_form(qs.Variable(3), -np.eye(3))
