"""Expressions evaluated without a solve."""

import numpy as np

from qsocp.model.expression import as_expression


def value(expression, point=()):
    """The array that an expression stands for, given a value for each variable."""
    expression = as_expression(expression)
    values = {variable.key: np.ravel(array) for variable, array in dict(point).items()}
    return expression.evaluate(values).reshape(expression.shape)


def assert_same(expression, expected, point=()):
    assert expression.shape == np.shape(expected)
    scale = max(np.abs(expected).max(initial=0), 1)
    np.testing.assert_allclose(value(expression, point), expected, rtol=0, atol=1e-11 * scale)
