"""What the network is told of a problem: R unit rows, and numbers for each that no step changes.

The users' rows come first. A point target adds its three. A region adds its L sensing rows, the most important
first, and then the directions of its echo if the users hear that.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal
from ispac.optimize.sensing.point import ANGLE_BEAM, RANGE_BEAM, TARGET
from ispac.optimize.starts import unit_rows
from ispac.optimize.system import ReducedSystem

USER, ECHO, RANGE, ANGLE, REGION = range(5)  # the kinds of row; a point's ECHO is the response a
_POINT_KINDS = {TARGET: ECHO, RANGE_BEAM: RANGE, ANGLE_BEAM: ANGLE}
LARGEST_RIDGE = 1e3  # which takes its row out of an inverse
# Where learning starts, for each kind: the log of the row's weight, and of its ridge in the sensing beams' inverse.
# A user's ridge is relative to its noise, and a region's weights to each row's importance.
PRIOR = {
    "downlink": ((0, -1), (-7, -2), (0, -8), (-7, 0), (0.7, 0)),
    "uplink": ((-1, 9), (-5, -2), (0, -4), (-6, 0), (0.7, 0)),
}
SLIGHT = 1e-5  # an importance or a share that is as good as none


@dataclass(frozen=True)
class Rows:
    """In single precision. Tensors are (B, R) unless stated, where each subcarrier counts as a draw."""

    unit: Tensor  # (B, R, N_a)
    kind: Tensor  # (R,)
    lead: int  # the row that the objective hangs on most: a point's range beam
    reference: int  # the row that the features compare with the target: a point's response
    log_min_sinr: Tensor  # zero but for the users
    noise: Tensor  # over the row's power: a user's 1/SNR, or the same of an echo that the users hear
    share: Tensor  # the part of the downlink's power that the row must get
    prior: Tensor  # (B, R, 2)
    features: Tensor  # (B, R, ·)
    settings: Tensor  # more of them, which tell a region from a panel or a band

    @classmethod
    def of(cls, system: ReducedSystem) -> "Rows":
        band, users, is_downlink = system.subcarriers, system.users, not system.link.combines

        def each(values: Tensor) -> Tensor:
            return values.expand(len(system), band, *values.shape[2:]).flatten(0, 1)

        unit, importance = (each(system.by_subcarrier(part)) for part in (unit_rows(system), system.sensing.importance))
        snr, min_sinr, none = each(system.snr).clamp(min=1e-30), each(system.min_sinr[:, None]), 0 * importance
        has_illumination = is_downlink or system.is_point
        illumination = band * each(diagonal(system.sensing.illumination[:, :, 0])) if has_illumination else none
        if system.is_point:
            kinds, lead, reference = [_POINT_KINDS[row] for row in sorted(_POINT_KINDS)], RANGE_BEAM, TARGET
            echo = illumination * system.echo[:, None]
        else:
            echoes = each(system.echo_rows) @ unit[:, users:]
            power = abs2(echoes).sum(-1)
            unit = torch.cat([unit, echoes * power.clamp(min=1e-30).rsqrt()[..., None]], 1)
            kinds, lead, reference = [REGION] * importance.shape[1] + [ECHO] * power.shape[1], 0, 1
            importance, illumination = (torch.cat([part, 0 * power], 1) for part in (importance, illumination))
            echo = torch.cat([none, power], 1)
        kind = unit.new_tensor([USER] * users + kinds, dtype=torch.long)

        def joined(of_users: Tensor | float, of_others: Tensor | float) -> Tensor:
            return torch.cat([of_users + torch.zeros_like(snr), of_others + torch.zeros_like(echo)], 1).float()

        noise = joined(1 / snr, LARGEST_RIDGE if is_downlink else 1 / echo).clamp(1e-5, LARGEST_RIDGE)
        share, log_importance = (
            joined(0, system.min_share * illumination),
            joined(0, importance.clamp(min=SLIGHT).log()),
        )
        prior = noise.new_tensor(PRIOR[system.link.name])[kind].repeat(len(unit), 1, 1)
        prior[..., 0] += (kind == REGION) * log_importance
        # Each feature is scaled to about ±1 on the paper's system. Their order is part of the weights' format.
        columns: list[Tensor | float] = [
            kind == ECHO,
            (kind == RANGE) | (kind == REGION),
            kind == ANGLE,
            joined(min_sinr.log() / 3 - 1, 0),
            joined(snr.log().clamp(-5, 15) / 2 - 4, 0),
            *(each(value.float()[:, None, None]) for value in _point_features(system)),
            math.log(system.subarray) - 1.5,
            math.log(system.rf_chains / (users + 1)) - 1,
            system.min_share,
            kind == REGION,
            log_importance / 4,
            (share / SLIGHT + 1).log() / 6,
            (kind != USER) * (LARGEST_RIDGE / noise).log() / 10,
            math.log(system.size / 3),
            1 / (1 + system.rf_chains - users),
            math.log(users + 1) - 1.5,
        ]
        settings: list[Tensor | float] = [
            math.log(band) / 2,
            math.log(system.sensing.nodes) / 4,
            (joined(0, illumination) + SLIGHT).log() / 6 + 1,
        ]
        features, later = (
            torch.stack([torch.zeros_like(noise) + column for column in part], -1) for part in (columns, settings)
        )
        share = share * is_downlink
        levels = joined(min_sinr.log(), 0), noise, share
        return cls(unit.to(torch.complex64), kind, users + lead, users + reference, *levels, prior, features, later)

    @property
    def is_user(self) -> Tensor:
        """(R,), as ones and zeros."""
        return (self.kind == USER).float()


def _point_features(system: ReducedSystem) -> list[Tensor]:
    """(B,) each: the angle's weight, what the other array tells, and the echo. A region has the last alone."""
    echo = system.echo.log().clamp(-5, 20) / 3 - 3
    if not system.is_point:
        return [*[torch.zeros_like(echo)] * 3, echo]
    return [system.point.weights[:, 1].log() / 3 + 2, *system.point.kappa.norm(dim=-1).clamp(max=3).unbind(-1), echo]
