"""MUSIC over angle and range at once, for a receiver on the main array."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ispac.batch import abs2, identity
from ispac.errors import InputError
from ispac.physics.fisher import plain_rows
from ispac.positioning.echo import Echo
from ispac.positioning.peaks import Peak, ascend, on_grid
from ispac.positioning.search import Region
from ispac.scenario import Scenario

FINER = 2  # than the likelihood's grid, since nothing but this spectrum tells a peak from its near-aliases


def require_near_field_receiver(scenario: Scenario) -> None:
    if (scenario.link, scenario.echo_receiver) == ("downlink", "assist"):
        raise InputError(
            "music-2d needs a receiver that sees the wavefront's curvature, which the assisting array does not; use "
            'the uplink, echo_receiver = "main", or --estimator joint'
        )
    if scenario.link == "uplink" and scenario.rf_chains < scenario.targets + 2:
        raise InputError(f"music-2d needs at least {scenario.targets + 2} rf_chains here")


@dataclass(frozen=True)
class _Subspace:
    """The normalised spectrum, as a ``Surface``: the share of a position's response that is in the signal subspace."""

    echo: Echo
    signal: Tensor  # (trials, C, n) orthonormal
    energy: Tensor

    def explained(self, angle: Tensor, distance: Tensor, beside: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """The responses of the targets ``beside`` are first projected out, as in RAP-MUSIC."""
        model, signal = self.echo.main(angle, distance), self.signal
        if beside is None:
            return abs2(model @ signal.conj()).sum(-1) / abs2(model).sum(-1).clamp(min=1e-300)
        known = torch.linalg.qr(self.echo.main(*beside).mT).Q
        signal = torch.linalg.svd(signal - known @ (known.mH @ signal), full_matrices=False).U[..., : -known.shape[-1]]
        whole = abs2(model).sum(-1)
        return abs2(model @ signal.conj()).sum(-1) / (whole - abs2(model @ known.conj()).sum(-1) + 1e-9 * whole)

    def explained_together(self, angle: Tensor, distance: Tensor) -> Tensor:
        return self.explained(angle[..., 0], distance[..., 0])

    def normal_equations(self, angle: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
        """Gauss-Newton's, for the part of the unit response that is in the noise subspace."""
        rows = self.echo.through(plain_rows(self.echo.scenario, angle, distance)[0][:, 0])
        model, slopes = rows[:, :1], rows[:, 1:]
        rows = torch.cat([model, slopes - slopes @ model.mH * model / abs2(model).sum(-1, keepdim=True)], 1)
        noise = rows - rows @ self.signal.conj() @ self.signal.mT
        gram = (noise @ noise.mH).real
        return gram[:, 1:, 1:], -gram[:, 1:, 0]


def music_peaks(echo: Echo, region: Region) -> Peak:
    """One peak for each target, found on a grid and then off it."""
    if echo.scenario.link == "downlink":
        echo = replace(echo, mixing=identity(echo.received.mT)[None], hermitian=False)
    signal = torch.linalg.eigh(echo.received @ echo.received.mH).eigenvectors[..., -echo.scenario.targets :]
    surface, found = _Subspace(echo, signal, abs2(echo.received).sum((1, 2))), None
    for _ in range(echo.scenario.targets):
        angles, distances, values = on_grid(surface, region, found, FINER)
        best = values.argmax(1, keepdim=True)
        peak = ascend(surface, region, angles[best], distances[best])
        found = (
            (peak.angle, peak.distance)
            if found is None
            else (torch.cat([found[0], peak.angle], 1), torch.cat([found[1], peak.distance], 1))
        )
    assert found is not None
    return Peak(*found, peak.explained)
