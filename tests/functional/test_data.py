from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import train_test_split

from qsocp.functional import FunctionalData


def test_splitters_keep_curves_and_scalars_together():
    rows = np.arange(10.0)
    scalars = pd.DataFrame({"row": rows, "sex": list("mf") * 5}, index=rows[::-1])
    data = FunctionalData({"a": np.tile(rows[:, None], 7), "b": np.tile(rows[:, None], 4)}, scalars)
    train, test, y_train, _ = train_test_split(data, rows, test_size=3, random_state=0)
    assert (train.shape, len(test)) == ((7, 2), 3)
    assert_array_equal(train.curves["b"][:, 0], y_train)
    assert_array_equal(train.scalars["row"], y_train)
    assert [len(data[key]) for key in (3, slice(2, 5), rows > 5, [-1, 0])] == [1, 3, 4, 2]
    assert "'b' (4 points)" in repr(data)


def test_arrays_are_named_and_copied():
    stack = np.ones((3, 2, 5))
    data = FunctionalData(stack, names=np.array(["x", "y"]), grids=np.arange(5))
    stack[:] = 0
    assert data.names == ["x", "y"]
    assert data.curves["y"].min() == 1
    assert_array_equal(data.grids["y"], np.arange(5))
    assert FunctionalData(stack).names == [0, 1]
    assert FunctionalData(stack[:, 0]).shape == (3, 1)


def test_an_fdatagrid_brings_its_grid():
    values = np.random.default_rng(0).normal(size=(4, 6, 2))
    grid = np.geomspace(1, 9, 6)
    data = FunctionalData(
        SimpleNamespace(data_matrix=values, grid_points=(grid,), coordinate_names=("u", "v"))
    )
    assert_array_equal(data.curves["v"], values[:, :, 1])
    assert_array_equal(data.grids["u"], grid)
    single = FunctionalData({"w": SimpleNamespace(data_matrix=values[:, :, :1], grid_points=(grid,))})
    assert_array_equal(single.grids["w"], grid)


@pytest.mark.parametrize("sign", [1, -1])
def test_missing_points_are_named_or_filled_along_the_grid(sign):
    curve = np.array([[0, 1, 2, 3], [np.nan, 10, np.nan, 50]])
    with pytest.raises(ValueError, match=r"curve 'a' holds nan in row 1, point 0.*interpolate"):
        FunctionalData({"a": curve})
    filled = FunctionalData({"a": curve}, grids={"a": sign * np.array([0, 1, 2, 5])}, missing="interpolate")
    assert_allclose(filled.curves["a"][1], [10, 10, 20, 50])
    assert np.isnan(curve[1, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"curves": {"a": np.ones((3, 4)), "b": np.ones((2, 4))}}, "curve 'b' has 2 rows"),
        ({"curves": np.ones((3, 4)), "scalars": [1, 2]}, "scalars has 2 rows"),
        ({"curves": {"a": np.ones((3, 4))}, "grids": {"c": range(4)}}, "grids names 'c'"),
        ({"curves": {"a": np.ones((3, 4))}, "grids": range(5)}, "grid of curve 'a' must have 4 points"),
        ({"curves": {"a": [[1, 2], [3]]}}, "curve 'a' must be a rectangular"),
        ({"curves": np.ones((0, 4))}, r"shape \(0, 4\)"),
        ({"curves": {}}, "no curve"),
        ({"curves": np.ones((3, 2, 4)), "names": "aa"}, "2 different names"),
        ({"curves": [[1, np.inf]], "missing": "interpolate"}, "inf in row 0, point 1"),
        ({"curves": [[np.nan, np.nan]], "missing": "interpolate"}, "no known point in row 0"),
        ({"curves": np.ones((3, 4)), "missing": "drop"}, "'drop'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        FunctionalData(**arguments)
