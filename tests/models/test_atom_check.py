import numpy as np
import pytest

import qsocp as qs
from problems.soundness.user_atoms import GroupMax, GroupMaxWithoutProx
from tests.models.atoms import Deadband

LABELS = list("abaabc")


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def bounded(z, sides=(1, -1), cost=1.0, cap=None):
    t = qs.Variable(z.size)
    return cost * t.sum(), [side * z <= t for side in sides] + ([] if cap is None else [t <= cap])


def l1_with(**changes):
    parts = {
        "degree": 1,
        "value": lambda self, z: np.abs(z).sum(),
        "conic_form": lambda self, z: bounded(z),
        "prox": lambda self, v, step: soft(v, step),
    }
    return type("Mine", (qs.Atom,), parts | changes)(qs.Variable(5))


@pytest.mark.parametrize(
    ("make", "checks"),
    [
        (lambda z: l1_with(), "convexity degree conic_form prox"),
        (lambda z: GroupMax(z, LABELS), "convexity degree conic_form prox"),
        (lambda z: GroupMaxWithoutProx(z, LABELS), "convexity degree conic_form"),
        (Deadband, "convexity conic_form prox"),
        (lambda z: qs.group_l2(z, LABELS, weights={"a": 1e3}), "convexity degree conic_form prox"),
        (qs.ridge, "convexity degree conic_form prox"),
        (lambda z: qs.check_loss(z[0], 0.1), "convexity degree conic_form prox"),
    ],
)
def test_a_right_atom_passes(make, checks):
    errors = qs.check_atom(make(qs.Variable(6)))
    assert list(errors) == checks.split()
    assert max(errors.values()) < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"value": lambda self, z: np.sqrt(np.abs(z)).sum()}, "value is not convex"),
        ({"value": lambda self, z: np.abs(z)}, "value must be one finite number"),
        ({"value": lambda self, z: None}, "value must be one finite number"),
        ({"value": lambda self, z: np.abs(z, out=z).sum()}, "value changes its input"),
        ({"value": lambda self, z: np.abs(z).max()}, "conic_form has the least cost"),
        ({"degree": 2}, "degree is 2"),
        ({"conic_form": lambda self, z: bounded(z, cost=1.001)}, "conic_form has the least cost"),
        ({"conic_form": lambda self, z: bounded(z, sides=[1])}, "conic_form has the least cost"),
        ({"conic_form": lambda self, z: bounded(z, sides=[])}, "conic_form has no least cost"),
        ({"conic_form": lambda self, z: bounded(z, cap=5)}, "conic_form has constraints that nothing meets"),
        ({"conic_form": lambda self, z: bounded(z)[0]}, "conic_form must return"),
        ({"conic_form": lambda self, z: (qs.l1(z), [])}, "conic_form must return"),
        ({"conic_form": lambda self, z: bounded(self.argument)}, "conic_form uses self.argument"),
        ({"prox": lambda self, v, step: soft(v, 1)}, "prox gives"),
        ({"prox": lambda self, v, step: soft(v, 1.02 * step)}, "prox gives"),
        ({"prox": lambda self, v, step: np.maximum(v - step, 0)}, "prox gives"),
        ({"prox": lambda self, v, step: v - step * np.sign(v)}, "prox gives"),
        ({"prox": lambda self, v, step: soft(v, step)[1:]}, "prox must give 5 finite numbers"),
        ({"prox": lambda self, v, step: np.where(v == 0, np.nan, soft(v, step))}, "prox must give 5 finite"),
        (
            {"prox": lambda self, v, step: np.subtract(v, v.clip(-step, step), out=v)},
            "prox changes its input",
        ),
    ],
)
def test_each_kind_of_mistake_is_caught(changes, message):
    with pytest.raises(qs.ModelError, match=f"Mine.{message}"):
        qs.check_atom(l1_with(**changes))


def test_the_tolerance_and_the_seed_have_effects():
    atom = l1_with(conic_form=lambda self, z: bounded(z, cost=1.001), prox=qs.Atom.prox)
    assert qs.check_atom(atom, tol=0.01)["conic_form"] == pytest.approx(0.001, rel=1e-3)
    messages = set()
    for seed in (1, 1, 2):
        with pytest.raises(qs.ModelError) as caught:
            qs.check_atom(l1_with(degree=2), random_state=seed)
        messages.add(str(caught.value))
    assert len(messages) == 2


def test_squares_that_cost_nothing_need_no_certified_solve(monkeypatch):
    monkeypatch.setattr(qs.Problem, "solve", lambda *_, **__: pytest.fail("a certificate was sought"))
    assert max(qs.check_atom(qs.ridge(qs.Variable(4), weights=[1, 0, 2, 0])).values()) < 1e-6


def test_a_conic_form_may_be_written_in_a_loop_and_hold_a_parameter():
    def conic_form(self, z):
        caps, zero = [qs.Variable() for _ in range(z.size)], qs.Parameter(0.0)
        return sum(caps) + zero, [side * z[i] <= cap for i, cap in enumerate(caps) for side in (1, -1)]

    assert max(qs.check_atom(l1_with(conic_form=conic_form)).values()) < 1e-6


def test_a_class_is_refused():
    with pytest.raises(qs.ModelError, match="instance"):
        qs.check_atom(Deadband)
