"""The descent, its two ways to handle constraints and the rule for further starts, on textbook problems."""

import math
from dataclasses import dataclass, replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ispac.batch import Batch
from ispac.numerics.barrier import soft_maximum
from ispac.numerics.constrained import first_barrier, minimise, until_feasible
from ispac.numerics.iterate import Iterate, Tuning
from ispac.numerics.multipliers import Shifts
from ispac.numerics.multistart import FRUITLESS, Tally, lowest_of_each
from ispac.numerics.stopping import Race
from ispac.numerics.vectors import Slot, packed, unpacked


@dataclass(frozen=True, kw_only=True)
class Shifted(Iterate):
    constraints: torch.Tensor
    shifts: Shifts


@dataclass(frozen=True)
class Textbook(Batch):
    """``function(x, data)`` gives the objective (B,) and the constraints (B, m)."""

    data: torch.Tensor
    function: object
    by_multipliers: bool = False
    tuning = Tuning(barrier_weights=(1e-2, 1e-3, 1e-4), window=10, stop_ratio=0.01, loose_stop_ratio=0.01)

    def start(self, x):
        return self.at(x.double(), first_barrier(self.tuning, self.data[:, 0]), None)

    def at(self, x, barrier, shifts):
        leaf = x.clone().requires_grad_()
        objective, constraints = self.function(leaf, self.data)
        shifts = shifts or Shifts.first(constraints)
        feasible, fixed = (constraints <= 0).all(1), constraints.detach()
        if self.by_multipliers:
            terms, multipliers = shifts.penalties(fixed, barrier.penalty)
            gap, can_tighten = (multipliers * fixed.abs()).sum(1), shifts.can_go_on(fixed)
        else:
            terms, multipliers = barrier(fixed)
            terms, gap = terms.sum(1), barrier.duality_gap(multipliers)
            can_tighten = feasible & (barrier.weight > self.tuning.barrier_weights[-1])
        (gradient,) = torch.autograd.grad(objective.sum() + (multipliers * constraints).sum(), leaf)
        return Shifted(
            variables=x,
            value=objective.detach() + terms,
            gradient=gradient,
            curvature=torch.ones_like(x),
            barrier=barrier,
            feasible=feasible,
            objective=objective.detach(),
            duality_gap=gap,
            can_tighten=can_tighten,
            constraints=fixed,
            shifts=shifts,
        )

    def after(self, iterate, step):
        return self.at(iterate.variables + step, iterate.barrier, iterate.shifts)

    def under(self, iterate, barrier):
        return self.at(
            iterate.variables,
            barrier,
            iterate.shifts.resumed(iterate.constraints, barrier.penalty == iterate.barrier.penalty),
        )

    def tightened(self, iterate):
        shifts = iterate.shifts.updated(iterate.constraints, iterate.barrier.penalty)
        return replace(iterate, barrier=self.tuning.lighter(iterate.barrier), shifts=shifts)

    def longest_step(self, direction):
        return 1 / direction.abs().amax(1)


def rosenbrock(x, data):
    return (data[:, 0] - x[:, 0]) ** 2 + 100 * (x[:, 1] - x[:, 0] ** 2) ** 2, x[:, :0]


def plane_in_ball(x, data):
    """Its minimum is −‖data‖, where the multiplier is ‖data‖/2."""
    return (data * x).sum(1), x.square().sum(1, keepdim=True) - 1


def two_wells(x, data):
    return (x[:, 0] ** 2 - 1) ** 2 + 0.3 * x[:, 0] + 0.01 * (x[:, 1] - data[:, 0]) ** 4, x[:, :0]


both_methods = pytest.mark.parametrize("by_multipliers", [False, True])


def test_each_row_reaches_the_end_of_rosenbrocks_valley_by_itself():
    merit = Textbook(torch.tensor([[1.0], [-0.5], [2.0]]).double(), rosenbrock)
    start = torch.tensor([[-1.2, 1.0]]).expand(3, -1)
    end, left = minimise(merit, merit.start(start), tolerance=1e-8)
    torch.testing.assert_close(end.variables, torch.cat([merit.data, merit.data**2], 1), atol=1e-3, rtol=0)
    alone, left_alone = minimise(merit[1:2], merit[1:2].start(start[:1]), tolerance=1e-8)
    assert left_alone == left[1] > 900 and torch.allclose(alone.variables, end.variables[1:2])


@both_methods
@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_a_constrained_minimum_is_feasible_for_small_and_large_multipliers(by_multipliers, seed):
    """The last needs a higher penalty than the first one."""
    ways = torch.randn(3, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    lengths = torch.tensor([0.02, 1.0, 20.0], dtype=torch.float64)
    merit = Textbook(lengths[:, None] * torch.nn.functional.normalize(ways), plane_in_ball, by_multipliers)
    end, left = minimise(merit, merit.start(ways))
    assert end.feasible.all() and (left > 0).all() and (end.barrier.penalty > 4).tolist() == [False, False, True]
    assert (end.objective + lengths < 2e-3 * lengths.clamp(min=1)).all()


@both_methods
def test_constraints_that_cannot_hold_end_infeasible_within_the_budget(by_multipliers):
    merit = Textbook(
        torch.ones(1, 1).double(), lambda x, _: (x[:, 0] ** 2, torch.cat([1 - x, 1 + x], 1)), by_multipliers
    )
    end, left = minimise(merit, merit.start(torch.tensor([[0.3]])))
    assert not end.feasible and left > 800


def test_the_feasibility_phase_stops_at_the_first_feasible_point():
    merit = Textbook(torch.ones(1, 2).double(), plane_in_ball)
    end = until_feasible(merit, merit.start(torch.tensor([[3.0, 0.0]])))
    assert end.feasible and end.objective > 0.1 - math.sqrt(2)


@both_methods
def test_the_feasibility_phase_goes_on_until_it_is_feasible(by_multipliers):
    """The first round of the multipliers ends outside, since the objective pulls that way."""
    merit = Textbook(torch.ones(1, 2).double(), plane_in_ball, by_multipliers)
    assert until_feasible(merit, merit.start(torch.tensor([[-2.0, -2.0]]))).feasible


def test_a_race_gives_up_the_run_in_the_higher_well():
    merit = Textbook(torch.full((2, 1), 3.0).double(), two_wells)
    start = merit.start(torch.tensor([[-1.5, 0.0], [1.5, 0.0]]))
    race = Race(torch.zeros(2, dtype=torch.long), torch.full((2,), math.inf).double(), torch.zeros(2, dtype=torch.long))
    (whole, left), (raced, raced_left) = (minimise(merit, start, 1e-9, race=each) for each in (None, race))
    assert raced.objective[0] == whole.objective[0] < raced.objective[1] and raced_left[1] > left[1]


def test_agreeing_runs_and_fruitless_ones_confirm_and_a_better_one_undoes_that():
    needed, plenty = torch.full((3,), 2.0), torch.full((3,), 100)
    tally = Tally.of_first_run(torch.zeros(3))
    assert tally.next_starts(needed, plenty, 0).tolist() == [FRUITLESS] * 3
    problem = torch.arange(3).repeat_interleave(FRUITLESS)
    objective = torch.ones(3, FRUITLESS)
    objective[0, 2], objective[2, 1] = 0.01, -1
    assert lowest_of_each(objective.flatten(), problem).tolist() == [2, FRUITLESS, 2 * FRUITLESS + 1]
    tally = tally.after(problem, objective.flatten(), torch.zeros(len(problem)), problem >= 0)
    assert tally.next_starts(needed, plenty, 0).tolist() == [0, 0, FRUITLESS]
    assert tally.next_starts(needed, 0 * plenty, FRUITLESS + 1).tolist() == [1, 1, 1]
    assert tally.is_unconfirmed(needed).tolist() == [False, True, True]


@given(seed=st.integers(0, 1000), width=st.floats(1e-3, 1))
def test_the_soft_maximum_lies_just_above_the_maximum(seed, width):
    values = torch.randn(2, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)).exp()
    ratio = soft_maximum(values, torch.full((2,), width, dtype=torch.float64), 1) / values.amax(1)
    assert ((ratio >= 1 - 1e-12) & (ratio <= 7**width + 1e-12)).all()


def test_a_complex_gradient_packs_to_that_by_the_real_vector():
    slots = [Slot((2, 3), is_complex=True), Slot((0,)), Slot((4,))]
    vector = torch.randn(2, 16, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    parts = [each.requires_grad_() for each in unpacked(vector, slots)]
    gradients = torch.autograd.grad(sum(each.abs().square().sum() for each in parts), parts)
    assert packed(parts).equal(vector) and torch.allclose(packed(gradients), 2 * vector)
