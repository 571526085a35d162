"""The merit function of any ``Problem``, over the phases and a link's digital variables:

    value = log cost + Σ_i penalty(g_i),   g_i = log(measure_i/limit_i) for an upper limit, and minus that for a lower.

A user's function may have any sign, so there a fitted ``Scale`` takes the logarithm's place. The sum leaves out the
constraints that the link's parametrisation meets by construction, and its terms are those of ``Shifts``. Of the
``Barrier`` it takes the penalty π, and the weight as the width over which corners are smoothed. One backward pass of
autograd gives the gradient, and all that the preconditioner, the multipliers and the gap need.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch, indices
from ispac.numerics.barrier import Barrier
from ispac.numerics.constrained import TOLERANCE
from ispac.numerics.iterate import Tuning
from ispac.numerics.multipliers import Shifts, are_met
from ispac.numerics.scaling import Scale
from ispac.numerics.vectors import packed, packed_diagonal, unpacked
from ispac.optimize.general.downlink import Downlink
from ispac.optimize.general.parametrisation import Parametrisation, Variables
from ispac.optimize.general.score import Inputs
from ispac.optimize.general.uplink import Uplink
from ispac.optimize.merit import DesignIterate, DesignMerit
from ispac.physics import hardware
from ispac.physics.arrays import phasor
from ispac.physics.figures import Figures
from ispac.physics.problem import Constraint
from ispac.physics.score import Score
from ispac.physics.system import Design, Draws

PARAMETRISATIONS: dict[str, type[Parametrisation]] = {"downlink": Downlink, "uplink": Uplink}


@dataclass(frozen=True)
class GeneralState(Batch):
    constraints: Tensor  # g (B, m)
    multipliers: Tensor  # (B, m)
    shifts: Shifts
    guess: Tensor | None  # the parametrisation's


@dataclass(frozen=True)
class GeneralMerit(DesignMerit):
    warm_beams: Tensor | None = None  # a downlink design that may be a good start, as a ``Prediction`` has it
    corrections: Tensor | None = None  # (B, m) added to g, for what the descent's nodes miss of the full model

    @property
    def parametrisation(self) -> type[Parametrisation]:
        return PARAMETRISATIONS[self.system.link.name]

    @property
    def tuning(self) -> Tuning:
        return self.parametrisation.tuning

    @property
    def longest_turn(self) -> float:
        return self.parametrisation.longest_turn

    def pack(self, phases: Tensor, digital: Variables) -> Tensor:
        """The variables (B, n): the phases, and then each subcarrier's digital ones."""
        return torch.cat([phases, packed(digital).view(len(phases), -1)], 1)

    def unpack(self, variables: Tensor) -> tuple[Tensor, list[Tensor]]:
        phases, digital = variables.tensor_split([self.system.phase_count], 1)
        by_subcarrier = digital.reshape(len(digital) * self.system.subcarriers, -1)
        return phases, unpacked(by_subcarrier, self.parametrisation.slots(self.system))

    def inputs(self, phases: Tensor, smoothing: Tensor) -> Inputs:
        system = self.system
        effective = system.by_subcarrier(system.effective(phases)).flatten(0, 1)
        user_rows, sensing_rows = effective.tensor_split([system.users], 1)
        min_sinr = system.min_sinr.repeat_interleave(system.subcarriers, 0)
        return Inputs(user_rows, sensing_rows, phasor(phases), min_sinr, smoothing)

    def forward(self, iterate: DesignIterate) -> Parametrisation:
        """The pass that gave this ``iterate``, once more."""
        phases, digital = self.unpack(iterate.variables)
        inputs = self.inputs(phases, iterate.barrier.weight)
        return self.parametrisation(self.system, inputs, digital, iterate.state.guess)

    @property
    def limits(self) -> list[Constraint]:
        """Those that the parametrisation does not hold."""
        holds = self.parametrisation.holds
        return [each for each in self.system.problem.subject_to if each.is_own or each.name not in holds]

    def unscaled(self, score: Figures) -> tuple[Tensor, Tensor]:
        """Side by side (B, 1 + m): the cost and each constrained entry; and the cost again, with each one's limit."""
        cost = self.system.problem.cost(score)[:, None]
        values, centres = zip((cost, cost), *(each.sides(score) for each in self.limits), strict=True)
        return torch.cat(values, 1), torch.cat(centres, 1)

    def _scale_of(self, entries: slice, values: Tensor) -> Scale:
        return Scale.unfitted(values) if self.scale is None else self.scale.merge(lambda part: part[:, entries])

    def objective_of(self, cost: Tensor) -> Tensor:
        objective = self.system.problem.objective
        assert objective is not None
        if objective.is_positive:
            return cost.log()
        return self._scale_of(slice(1), cost[:, None])(cost[:, None])[:, 0]

    def _by_limit(self, score: Figures) -> list[Tensor]:
        parts, first = [], 1
        for each in self.limits:
            values, limit = each.sides(score)
            if each.is_positive:
                excess = (values / limit).log()
            elif each.measure.log_unit:
                excess = (values - limit) / each.measure.log_unit
            else:
                scale = self._scale_of(slice(first, first + values.shape[1]), limit)
                excess = scale(values) - scale(limit)
            parts.append(excess if each.is_upper else -excess)
            first += values.shape[1]
        return parts

    def constraints(self, score: Figures) -> Tensor:
        """g (B, m) of the ``limits``, without any corrections."""
        return torch.cat([self.system.unit.new_zeros(len(self), 0), *self._by_limit(score)], 1)

    def _first_shifts(self, score: Figures, constraints: Tensor) -> Shifts:
        entries = [part.shape[1] for part in self._by_limit(score) for _ in range(part.shape[1])]
        return Shifts.first(constraints, constraints.new_tensor(entries))

    def multipliers_of(self, name: str, iterate: DesignIterate, score: Figures) -> Tensor:
        """(B, entries) of the constraint with this ``name``, at an ``iterate`` with this ``score``."""
        parts: Sequence[Tensor] = iterate.state.multipliers.split([each.shape[1] for each in self._by_limit(score)], 1)
        return parts[[each.name for each in self.limits].index(name)]

    def corrected_by(self, more: Tensor) -> "GeneralMerit":
        return self.changed(corrections=more if self.corrections is None else self.corrections + more)

    def falls_short(self, score: Score) -> Tensor:
        """(B,): whether the model finds one of those unmet."""
        missed = [each.shortfall(score, hardware.TOLERANCE) != 0 for each in self.limits]
        return torch.stack([torch.zeros_like(score.feasible), *missed]).any(0)

    def terms(self, forward: Parametrisation) -> tuple[Tensor, Tensor, Tensor]:
        """The objective, the same with the score's own barrier, and g."""
        score = forward.score
        objective = self.objective_of(self.system.problem.cost(score))
        constraints = self.constraints(score)
        if self.corrections is not None:
            constraints = constraints + self.corrections
        domain = score.domain_barrier()
        return (
            objective,
            objective if domain is None else objective + score.inputs.smoothing.detach() * domain,
            constraints,
        )

    @torch.inference_mode(False)
    @torch.no_grad()
    def evaluate(
        self, variables: Tensor, barrier: Barrier, guess: Tensor | None = None, shifts: Shifts | None = None
    ) -> DesignIterate:
        """It works in any mode of torch. Only what was made in inference mode must first be copied."""
        if self.system.rows.is_inference():
            return self.merge(torch.clone).evaluate(variables, barrier, guess, shifts)
        system, count = self.system, len(variables)
        phases, digital = self.unpack(variables)
        inputs = Inputs(*(each.clone().requires_grad_() for each in self.inputs(phases, barrier.weight)))
        digital = [each.requires_grad_() for each in digital]
        with torch.enable_grad():
            forward = self.parametrisation(system, inputs, digital, guess)
            objective, smoothed, constraints = self.terms(forward)
            shifts = shifts or self._first_shifts(forward.score, constraints)
            penalties, multipliers = shifts.penalties(constraints.detach(), barrier.penalty)
            lagrangian = smoothed.sum() + (multipliers * constraints).sum()  # whose gradient is the value's
        leaves = [*inputs, *digital]
        gradients = torch.autograd.grad(lagrangian, leaves + forward.intermediates, materialize_grads=True)
        by_inputs, by_digital = Inputs(*gradients[: len(inputs)]), gradients[len(inputs) : len(leaves)]
        by_effective = torch.cat([by_inputs.user_rows, by_inputs.sensing_rows], 1) / 2  # autograd's is 2·∂/∂E*
        curvature = packed_diagonal(forward.curvature(gradients[len(leaves) :]), self.parametrisation.slots(system))

        constraints = constraints.detach()
        feasible = are_met(constraints)
        slackness = shifts.slackness(constraints, multipliers)
        corners = (barrier.weight * by_inputs.smoothing).abs()  # smoothing costs about in proportion to its width
        if smoothed is not objective:  # a logarithmic barrier costs its weight for each of its factors
            corners = corners + barrier.weight * system.sensing.targets
        has_room = ~feasible | (slackness > TOLERANCE) | (barrier.weight > self.tuning.barrier_weights[-1])
        return self.iterate(
            variables,
            smoothed + penalties,
            by_effective.view(count, -1, by_effective.shape[-1]),
            (packed(by_digital).view(count, -1), curvature.view(count, -1)),
            further_field=-by_inputs.weights * inputs.weights.detach().conj(),
            feasible=feasible,
            # What is violated counts at its multipliers, which is about what meeting it would cost.
            objective=objective + (multipliers * constraints.clamp(min=0)).sum(1),
            barrier=barrier,
            duality_gap=slackness + corners,
            can_tighten=has_room & shifts.can_go_on(constraints),
            infeasibility=shifts.infeasibility(constraints, multipliers),
            multipliers=forward.multipliers(by_inputs.min_sinr * inputs.min_sinr).view_as(system.snr),
            state=GeneralState(constraints, multipliers, shifts, forward.guess),
        )

    def starts(self, phases: Tensor, barrier: Barrier) -> list[Tensor]:
        """The variables of each of the parametrisation's."""
        starts = self.parametrisation.starts(self.system, self.inputs(phases, barrier.weight), self.warm_beams)
        return [self.pack(phases, each) for each in starts]

    def best_start(self, phases: Tensor, barrier: Barrier) -> Tensor:
        """That with the lowest value. All are tried in one batch."""
        starts = self.starts(phases, barrier)
        variables = torch.cat(starts)
        rows = torch.arange(len(self), device=phases.device)
        tiled = rows.repeat(len(starts))
        merit, barrier = self[tiled], barrier[tiled]
        inputs = merit.inputs(phases[tiled], barrier.weight)
        forward = self.parametrisation(merit.system, inputs, merit.unpack(variables)[1], None)
        _, smoothed, constraints = merit.terms(forward)
        values = smoothed + merit._first_shifts(forward.score, constraints).penalties(constraints, barrier.penalty)[0]
        best = values.nan_to_num(torch.inf, torch.inf, torch.inf).view(len(starts), -1).argmin(0)
        return variables[best * len(self) + rows]

    def start(self, phases: Tensor, barrier: Barrier, near: DesignIterate | None = None) -> DesignIterate:
        if near is None:
            return self.evaluate(self.best_start(phases, barrier), barrier)
        variables = torch.cat([phases, near.variables[:, near.phase_count :]], 1)
        shifts = near.state.shifts.resumed(near.state.constraints, barrier.penalty == near.barrier.penalty)
        iterate = self.evaluate(variables, barrier, near.state.guess, shifts)
        lost = indices(iterate.value.isinf())
        return iterate.put(lost, self[lost].start(phases[lost], barrier[lost])) if len(lost) else iterate

    def at(self, variables: Tensor, near: DesignIterate) -> DesignIterate:
        return self.evaluate(variables, near.barrier, near.state.guess, near.state.shifts)

    def tightened(self, iterate: DesignIterate) -> DesignIterate:
        shifts = iterate.state.shifts.updated(iterate.state.constraints, iterate.barrier.penalty)
        return super().tightened(iterate).changed(state=iterate.state.changed(shifts=shifts))

    def design(self, draws: Draws, iterate: DesignIterate) -> Design:
        return self.forward(iterate).design(draws)
