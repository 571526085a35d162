"""A front end needs only its F: the general methods agree with the sub-arrays' own, and with finite differences."""

import pytest
import torch

from ispac.physics.arrays import phasor
from ispac.physics.front_ends import FRONT_ENDS
from ispac.physics.front_ends.base import FrontEnd
from ispac.physics.front_ends.subarrays import SubArrays


def case(front_end):
    stream = torch.Generator().manual_seed(0)
    rows, by_effective = (torch.randn(2, 5, size, dtype=torch.complex128, generator=stream) for size in (12, 3))
    phases, way = torch.randn(2, 2, 12 * front_end.phases_an_antenna, dtype=torch.float64, generator=stream)
    return rows, by_effective, phases, way


def test_the_subarrays_shortcuts_are_the_general_methods():
    front_end = SubArrays(3)
    rows, by_effective, phases, _ = case(front_end)
    torch.testing.assert_close(front_end.effective(rows, phases), FrontEnd.effective(front_end, rows, phases))
    arguments = rows, phases, by_effective
    torch.testing.assert_close(front_end.slopes(*arguments), FrontEnd.slopes(front_end, *arguments))


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_the_gradient_by_the_phases_and_the_way_back_from_f(name):
    front_end = FRONT_ENDS[name](3)
    rows, by_effective, phases, way = case(front_end)
    ahead, behind = (front_end.effective(rows, phases + sign * 1e-6 * way) for sign in (1, -1))
    change = 2 * ((ahead - behind) / 2e-6 * by_effective.conj()).real.sum((1, 2))
    torch.testing.assert_close((front_end.slopes(rows, phases, by_effective)[0] * way).sum(1), change)
    torch.testing.assert_close(phasor(front_end.phases(front_end.matrix(phasor(phases)))), phasor(phases))
