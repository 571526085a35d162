"""Scales for quantities of any unit, and rounded corners."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ispac.numerics.scaling import Scale
from ispac.numerics.smoothing import Smooth, smoothed_by

SAMPLES = torch.tensor([[[0.7], [1.4], [2.0]]], dtype=torch.float64)
ONE = torch.ones(1, 1, dtype=torch.float64)


def slope_at_one(unit, offset):
    """Of T by the quantity before its change of unit and origin."""
    values, samples = unit * (ONE + offset), unit * (SAMPLES + offset)
    scale = Scale.unfitted(values).fitted(values, values, samples, abs(unit) * ONE)
    return abs(unit) * float(scale.slope(values))


@given(exponent=st.floats(-30, 30), sign=st.sampled_from([-1, 1]), offset=st.floats(-1e6, 1e6))
def test_a_change_by_the_spread_counts_about_alike_in_any_unit_and_at_any_offset(exponent, sign, offset):
    assert 0.3 < slope_at_one(sign * 10**exponent, offset) < 3.4


def test_a_positive_quantity_keeps_its_logarithm():
    scale = Scale.unfitted(ONE).fitted(ONE, ONE, SAMPLES, ONE)
    assert float(scale(3 * ONE) - scale(ONE)) == pytest.approx(1.0986, abs=1e-3)


CORNERS = {
    "amin": lambda x: x.amin(-1),
    "max with indices": lambda x: torch.max(x, dim=1).values,
    "min by position": lambda x: x.min(1)[0],
    "minimum": lambda x: torch.minimum(x[:, 0], x[:, 1]),
    "clamp": lambda x: (x - x[:, :1]).clamp(min=0).sum(1),
    "both ends": lambda x: (x - x[:, :1]).clip(0, 1e30).sum(1),
    "relu": lambda x: torch.nn.functional.relu(x - x[:, :1]).sum(1),
    "abs": lambda x: (x - x[:, :1]).abs().sum(1),
    "masked": lambda x: x.masked_fill(torch.arange(3) == 2, -torch.inf).amax(1),
}


@pytest.mark.parametrize("name", CORNERS)
@given(exponent=st.integers(-12, 12))
def test_a_rounded_corner_is_near_the_true_one_and_has_no_jump_in_its_gradient(name, exponent):
    unit = 10.0**exponent
    either_side = unit * torch.tensor([[2, 2 + 1e-7, 5], [2, 2 - 1e-7, 5]], dtype=torch.float64)
    either_side[:, 2] *= 0.2 if "max" in name else 1
    either_side.requires_grad_()
    with smoothed_by(torch.full((2,), 1e-3, dtype=torch.float64)):
        rounded = CORNERS[name](either_side.as_subclass(Smooth)).as_subclass(torch.Tensor)
    torch.testing.assert_close(rounded, CORNERS[name](either_side), rtol=0, atol=0.01 * unit)
    gradients = torch.autograd.grad(rounded.sum(), either_side)[0]
    torch.testing.assert_close(gradients[0], gradients[1], rtol=0, atol=0.01)


def test_outside_a_descent_the_corners_stay():
    values = torch.tensor([[1.0, 1.0]]).as_subclass(Smooth)
    assert values.amax(1) == 1
