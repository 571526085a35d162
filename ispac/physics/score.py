"""The check that every design must pass: its CRB, SINRs, power and structure under the full model."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import Batch, abs2, diagonal, identity
from ispac.physics.arrays import analog_matrix, analog_phases, assist_response, main_response
from ispac.physics.channels import echo_gain
from ispac.physics.fisher import REASONS, crb_and_reason, grams, transmit_power
from ispac.physics.system import Design, Draws

TOLERANCE = 1e-6
CONSTRAINTS = ("sinr", "power", "target share", "unit-modulus block structure", "probe covariance ⪰ 0")


@dataclass(frozen=True)
class Score(Batch):
    """What the model says of each design."""

    crb: Tensor  # (B, 2, 2) of (θ, r), in rad² and m²
    objective: Tensor  # (B,) the scenario's objective
    sinr: Tensor  # (B, K) linear
    power: Tensor  # (B,) watts
    target_share: Tensor  # (B,) of the power budget
    _met: Tensor  # (B, len(CONSTRAINTS))
    reason: Tensor  # (B,) index into REASONS

    @property
    def feasible(self) -> Tensor:
        """(B,): every constraint holds to 1e-6 relative."""
        return self._met.all(-1)

    @property
    def unmet(self) -> list[list[str]]:
        """For each draw, the names of the constraints that fail."""
        rows = self._met.tolist()
        return [[name for name, met in zip(CONSTRAINTS, row, strict=True) if not met] for row in rows]

    @property
    def unidentifiable(self) -> list[str]:
        """For each draw, why its bound is not finite, or an empty string."""
        return [REASONS[index] for index in self.reason.tolist()]


def _target_grams(draws: Draws, design: Design) -> tuple[Tensor, Tensor]:
    """How much of a and of b the design passes, each (B,)."""
    scenario = draws.scenario
    a = main_response(scenario, draws.angle, draws.distance, scenario.target_wavefront)
    main, assist = grams(draws, design, a[:, None], assist_response(scenario, draws.angle)[:, None])
    return main[:, 0, 0].real, assist[:, 0, 0].real


def target_share(draws: Draws, design: Design) -> Tensor:
    """aᵀQa*/(N_a·P) on the downlink and bᵀR_u b*/(N_b·P) on the uplink: 1 for a full beam on the target."""
    scenario = draws.scenario
    main, assist = _target_grams(draws, design)
    sent = main / scenario.main_antennas if scenario.link == "downlink" else assist / scenario.assist_antennas
    return sent / scenario.bs_power


def sinr(draws: Draws, design: Design) -> Tensor:
    """Linear SINRs (B, K). A downlink user receives hᵀx, and the uplink combines with wᴴFᴴ."""
    scenario = draws.scenario
    if scenario.link == "downlink":
        through = draws.channels @ design.analog
        gains = abs2(through @ design.digital)
        rest = (through @ design.probe_covariance * through.conj()).sum(-1).real + scenario.noise_power
    else:
        combiners = (design.analog @ design.digital).mH
        gains = scenario.user_power * abs2(combiners @ draws.channels.mT)
        a = main_response(scenario, draws.angle, draws.distance, scenario.target_wavefront)
        echo = echo_gain(scenario, draws.distance) * _target_grams(draws, design)[1]
        rest = echo[:, None] * abs2(combiners @ a[..., None])[..., 0]
        rest = rest + scenario.noise_power * abs2(combiners).sum(-1)
    disturbance = (gains * (1 - identity(gains))).sum(-1) + rest
    return diagonal(gains) / torch.where(disturbance == 0, 1.0, disturbance)


def _well_formed(draws: Draws, design: Design) -> list[Tensor]:
    """Whether F has the hybrid structure, and whether the probe covariance is one."""
    scenario = draws.scenario
    error = design.analog - analog_matrix(analog_phases(design.analog), scenario.rf_chains)
    modulus = math.sqrt(scenario.rf_chains / scenario.main_antennas)
    probe = design.probe_covariance / scenario.bs_power
    hermitian = abs2(probe - probe.mH).amax((1, 2)) <= TOLERANCE**2
    semidefinite = torch.linalg.cholesky_ex(probe + TOLERANCE * identity(probe)).info == 0
    return [abs2(error).amax((1, 2)) <= (TOLERANCE * modulus) ** 2, hermitian & semidefinite]


def score_design(draws: Draws, design: Design) -> Score:
    scenario = draws.scenario
    crb, reason = crb_and_reason(draws, design)
    sinrs, power, share = sinr(draws, design), transmit_power(draws, design), target_share(draws, design)
    with torch.no_grad():
        met = [
            (sinrs >= draws.min_sinr * (1 - TOLERANCE)).all(-1),
            power <= scenario.bs_power * (1 + TOLERANCE),
            share >= scenario.min_target_share * (1 - TOLERANCE) - 1e-12,
            *_well_formed(draws, design),
        ]
    objective = (diagonal(crb) * draws.weights).sum(-1)
    return Score(crb, objective, sinrs, power, share, torch.stack(met, -1), reason)
