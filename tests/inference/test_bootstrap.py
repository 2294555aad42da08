"""The bootstrap of a model written by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qsocp as qs

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 2))
Y = X @ [2, 1] + RNG.normal(size=150)
FEW = {"n_bootstrap": 20, "random_state": 0}


def test_least_squares_has_whites_errors_and_a_ratio_the_delta_methods():
    b = qs.Variable(2, name="b")
    y = X @ [2, 1] + X[:, 0] * RNG.normal(size=150)
    loss = qs.ridge(y - X @ b)
    what = {"b": b, "ratio": lambda solution: solution[b][0] / solution[b][1]}
    result = qs.bootstrap(qs.Problem(loss), what, loss=loss, n_bootstrap=150, random_state=0)
    estimate = np.linalg.lstsq(X, y)[0]
    pulls = np.linalg.pinv(X) * (y - X @ estimate)
    pulls = np.vstack([pulls, [1 / estimate[1], -estimate[0] / estimate[1] ** 2] @ pulls])
    assert list(result.params.index) == ["b[0]", "b[1]", "ratio"]
    assert_allclose(result.params[:2], estimate, rtol=1e-4)
    assert_allclose(result.bse, np.linalg.norm(pulls, axis=1), rtol=0.2)
    assert_allclose(np.diff(result.conf_int())[:, 0], 4 * result.bse, rtol=0.25)
    assert "ratio" in result.summary()


def test_a_row_has_one_weight_in_every_loss_and_a_cluster_in_every_row():
    b, B, levels = qs.Variable(2), qs.Variable((2, 2)), [0.3, 0.7]
    matrix = qs.Problem(qs.check_loss(Y[:, None] - X @ B, levels))
    expected = qs.bootstrap(matrix, B[0, 1] - B[0, 0], **FEW).samples
    losses = [qs.check_loss(Y - X @ B[:, k], level) for k, level in enumerate(levels)]
    assert_allclose(
        qs.bootstrap(qs.Problem(sum(losses)), B[0, 1] - B[0, 0], **FEW).samples, expected, atol=1e-3
    )

    intercepts, rows = qs.Variable(2), np.repeat(np.arange(150), 2)
    composite = qs.Problem(qs.composite_check_loss(Y - X @ b, levels, intercepts))
    expected = qs.bootstrap(composite, b, **FEW).samples
    first = qs.check_loss(Y - intercepts[0] - X @ b, 0.3)
    second = 0.5 * qs.check_loss(Y[rows] - intercepts[1] - X[rows] @ b, 0.7)
    found = qs.bootstrap(qs.Problem(first + second), b, clusters=[np.arange(150), rows], **FEW)
    assert_allclose(found.samples, expected, atol=1e-3)


def test_a_kink_and_a_few_clusters_are_warned_of():
    b = qs.Variable(2, name="b")
    with pytest.warns(UserWarning, match=r"^'b\[1\]' has one value in many samples"):
        qs.bootstrap(qs.Problem(qs.check_loss(Y - X @ b), [b[1] >= 1.3]), b, **FEW)
    assert (
        "has a penalty" in qs.bootstrap(qs.Problem(qs.check_loss(Y - X @ b) + qs.l1(b)), b, **FEW).summary()
    )
    mean = qs.Variable(name="mean")
    with pytest.warns(UserWarning, match="'mean' rests on only about .* clusters"):
        qs.bootstrap(qs.Problem(qs.expectile_loss(Y - mean)), mean, clusters=np.arange(150) // 50, **FEW)


def test_what_cannot_be_resampled_is_refused():
    b = qs.Variable(2)
    loss, norm = qs.check_loss(Y - X @ b), qs.l2(Y - X @ b)
    for problem, options, message in [
        (qs.Problem(norm), {}, "no check or expectile loss"),
        (qs.Problem(norm), {"loss": norm}, "no sum over rows"),
        (qs.Problem(norm), {"loss": loss}, "an atom of the problem's objective"),
        (qs.Problem(qs.l1(b), [loss <= 99]), {}, "stands in a constraint"),
        (qs.Problem(loss + qs.check_loss(b)), {}, r"\[2, 150\] rows"),
        (qs.Problem(loss), {"clusters": np.zeros(150)}, "at least two"),
        (qs.Problem(loss), {"clusters": [1, 2]}, "clusters has 2 labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            qs.bootstrap(problem, b, **options)
    with pytest.raises(qs.SolverError, match="iteration_limit"):
        qs.bootstrap(qs.Problem(loss), b, solve_options={"solver": "ipm", "max_iter": 1})
