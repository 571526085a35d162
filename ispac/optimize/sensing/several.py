"""Several targets at known positions, whose echoes add coherently."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import diagonal, identity
from ispac.optimize.sensing.composite import RIDGE, Composite, as_seen, compose
from ispac.physics.channels import reflections
from ispac.physics.fisher import TargetRows, block_diagonal, product_terms, snr_factor, unknowns
from ispac.physics.system import Draws, objective_weights

SUBSPACE_LOSS = 1e-7  # close targets differ only in weak directions, so hardly any may be dropped
TERMS = 5  # of each target, the first of which is its echo
# Where targets all but coincide, rounding would swamp the objective's slope, and a descent could not even meet the
# SINRs. So a Fisher matrix with this spread of eigenvalues, under even light, gets the larger ridge.
SINGULAR, SINGULAR_RIDGE = 1e-12, 1e-8


def _ridged(matrices: Tensor, ridge: Tensor) -> Tensor:
    return matrices + (ridge * diagonal(matrices).amax(-1))[:, None, None] * identity(matrices)


@dataclass(frozen=True)
class SeveralTargets(Composite):
    """f = tr(Wᵀ·J⁻¹·W), with J = Re U(C ∘ P)Uᴴ over all 4n unknowns.

    Here C and P are the Gram matrices of the 5n factors of ``product_terms``, on the main array and on the other side.
    """

    main_terms: Tensor  # (G, 5n, L)
    other_terms: Tensor  # (G, 5n, L′) on the uplink; on the downlink P itself
    jacobian: Tensor  # U (G, 4n, 5n)
    weights: Tensor  # W (G, 4n, 2n)
    ridge: Tensor  # (G,)

    @classmethod
    def of(cls, draws: Draws) -> tuple[Tensor, "SeveralTargets"]:
        """The rows (B, L, N_a) and their objective."""
        scenario, (angle, distance) = draws.scenario, draws.targets
        if (angle == angle[:1]).all() and (distance == distance[:1]).all():
            angle, distance = angle[:1], distance[:1]
        target = TargetRows.at(scenario, angle, distance)
        by_main, by_other, adds = product_terms(scenario.targets, target.main)
        jacobian = unknowns(as_seen(scenario, torch.sgn(reflections(scenario, distance)))) @ adds
        roots = (objective_weights(scenario, distance) / snr_factor(scenario, distance)[..., None]).sqrt()
        weights = block_diagonal(target.unmix.mT * roots[..., None, :])
        weights = torch.cat([weights, torch.zeros_like(weights)], 1)

        def make(shared: tuple[Tensor, ...], main: Tensor, other: Tensor, scale: Tensor) -> "SeveralTargets":
            main, other = main.flatten(1, 2)[:, by_main], other.flatten(1, 2)[:, by_other]
            levels = torch.linalg.eigvalsh((jacobian @ (main @ main.mH * (other @ other.mH)) @ jacobian.mH).real)
            ridge = torch.full_like(scale, RIDGE).masked_fill(levels[:, 0] < SINGULAR * levels[:, -1], SINGULAR_RIDGE)
            other = other if scenario.link == "uplink" else other @ other.mH
            return cls(*(*shared, main, other, jacobian, weights * scale.rsqrt()[:, None, None], ridge))

        places = angle[:, None], distance[:, None]
        return compose(scenario, len(draws), (target.main, target.other), identity(angle), places, SUBSPACE_LOSS, make)

    @property
    def smoothing(self) -> tuple[float, ...]:
        return 1e-2, 3e-4

    def smoothed(self, gram: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """f has a kink where some mix of the targets is dark, so the echoes' Gram matrix gets a log-det barrier."""
        rows, other, power = self.main_terms[:, ::TERMS], self.other_terms[:, ::TERMS, ::TERMS], diagonal(gram).sum(-1)
        echoes, (value, slope) = _ridged(rows @ gram @ rows.mH * other, self.ridge), super().smoothed(gram, weight)
        size = 2 * diagonal(torch.linalg.cholesky_ex(echoes).L).log().sum(-1) - self.targets * power.log()
        by_size = rows.mH @ (torch.linalg.inv_ex(echoes).inverse * other.conj()) @ rows
        by_size = by_size - self.targets * identity(gram) / power[:, None, None]
        return value - weight * size, slope + weight[:, None, None] * by_size

    def evaluate(self, gram: Tensor, probe: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        main = self.main_terms @ gram @ self.main_terms.mH
        other = self.other_terms if probe is None else self.other_terms @ probe @ self.other_terms.mH
        information = (self.jacobian @ (main * other) @ self.jacobian.mH).real
        factor, failed = torch.linalg.cholesky_ex(_ridged(information, self.ridge))
        solved = torch.cholesky_solve(self.weights.expand(len(gram), -1, -1), factor)
        beams = self.jacobian.mH @ solved.to(gram.dtype)
        by_product = beams @ beams.mH
        by_main = self.main_terms.mH @ (by_product * other.conj()) @ self.main_terms
        by_probe = (
            by_main[:, :0] if probe is None else self.other_terms.mH @ (by_product * main.conj()) @ self.other_terms
        )
        return torch.where(failed == 0, (solved * self.weights).sum((1, 2)), torch.inf), by_main, by_probe
