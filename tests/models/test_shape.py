import numpy as np
import pytest

import qsocp as qs

GRID = 850 + 200 * np.linspace(0, 1, 37) ** 1.5  # uneven, in nm, and not a power of two


def fitted_slope(shapes, grid=GRID):
    rng = np.random.default_rng(0)
    basis, curves = qs.WaveletBasis(len(grid), grid=grid), rng.normal(size=(80, len(grid)))
    y = curves @ (basis.weights * np.sin((grid - 850) / 25)) + rng.normal(size=80)
    problem = qs.recipes.lasso(
        basis.design(curves), y, lambda1=0.01, constraints=lambda t: qs.shape_constraints(t, basis, shapes)
    )
    return basis.slopes(problem.solve()["theta"])[0][np.argsort(grid)]


@pytest.mark.parametrize("grid", [GRID, GRID[::-1]], ids=["rising", "falling"])
@pytest.mark.parametrize(
    ("shapes", "breach"),
    [
        ("nonnegative", lambda slope: -slope.min()),
        ("nonpositive", lambda slope: slope.max()),
        ("increasing", lambda slope: -np.diff(slope).min()),
        ("decreasing", lambda slope: np.diff(slope).max()),
        (["zero", 870, 900], lambda slope: np.abs(slope[(GRID >= 870) & (GRID <= 900)]).max()),
        (("nonpositive", ("zero", -np.inf, 960)), lambda slope: max(slope.max(), -slope[GRID <= 960].min())),
    ],
)
def test_the_slope_has_its_shape_on_the_users_grid(shapes, breach, grid):
    slope = fitted_slope(shapes, grid)
    assert breach(fitted_slope([], grid)) > 0.1
    assert breach(slope) < 1e-6 < np.abs(slope).max()


def test_an_interval_takes_in_its_ends_despite_rounding():
    basis = qs.WaveletBasis(11, grid=np.linspace(0, 1, 11))
    (constraint,) = qs.shape_constraints(qs.Variable(11), basis, ("zero", 0.1, 0.3))
    assert constraint.size == 3


def test_a_slope_may_be_zero_everywhere():
    assert np.abs(fitted_slope(["increasing", "nonnegative", ("zero", 0, 2000)])).max() < 1e-9


@pytest.mark.parametrize(
    ("size", "shapes", "message"),
    [
        (37, "positive", "'positive' is not a shape"),
        (37, None, "not a shape"),
        (37, ("zero", 900), "start, end"),
        (37, ("zero", 950, 900), "start <= end"),
        (37, ("zero", np.nan, 900), "start <= end"),
        (37, ("zero", 0.2, 0.4), "runs from 850 to 1050"),
        (74, "increasing", "that curve's slice"),
    ],
)
def test_bad_input_is_named(size, shapes, message):
    with pytest.raises(qs.ModelError, match=message):
        qs.shape_constraints(qs.Variable(size), qs.WaveletBasis(37, grid=GRID), shapes)
