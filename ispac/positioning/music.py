"""MUSIC over all coordinates of the position at once. It looks at the receiver alone, and not at what was sent."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import abs2, times
from ispac.positioning.echo import Echo
from ispac.positioning.peaks import Peak, ascend, on_grid
from ispac.positioning.search import Region

FINER = 2  # than the likelihood's grid, since nothing but this spectrum tells a peak from its near-aliases


@dataclass(frozen=True)
class _Subspace:
    """The normalised spectrum, as a ``Surface``: the share of a response that is in the signal subspace."""

    echo: Echo
    signal: Tensor  # (trials, M, ·, n) orthonormal
    energy: Tensor  # ones

    def __getitem__(self, trials: Tensor) -> "_Subspace":
        return _Subspace(self.echo[trials], self.signal[trials], self.energy[trials])

    def explained(self, states: Tensor, beside: Tensor | None = None) -> Tensor:
        """The responses of the targets ``beside`` are first projected out, as in RAP-MUSIC."""
        model, signal = self.echo.sides(states)[1][:, :, 0], self.signal
        whole = abs2(model).sum(-1).clamp(min=1e-300)
        if beside is not None:
            known = torch.linalg.qr(self.echo.sides(beside)[1][:, :, 0].mT).Q
            signal = torch.linalg.svd(signal - known @ (known.mH @ signal), full_matrices=False).U[
                ..., : -known.shape[-1]
            ]
            whole = (1 + 1e-9) * whole - abs2(model @ known.conj()).sum(-1)
        return (abs2(times(model, signal.conj())).sum(-1) / whole).mean(1)

    def explained_together(self, states: Tensor) -> Tensor:
        return self.explained(states[:, :, 0])

    def normal_equations(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Gauss-Newton's, for the part of the unit response that is in the noise subspace."""
        rows = self.echo.rows(states)[1][:, :, 0]
        model, slopes = (rows * abs2(rows[:, :, :1]).sum(-1, keepdim=True).rsqrt()).tensor_split([1], 2)
        rows = torch.cat([model, slopes - slopes @ model.mH * model], 2)
        noise = rows - rows @ self.signal.conj() @ self.signal.mT
        gram = (noise @ noise.mH).real.mean(1)
        return gram[:, 1:, 1:], -gram[:, 1:, 0]


def music_peaks(echo: Echo, region: Region, targets: int, finer: int = FINER) -> Peak:
    """One peak for each target at rest, found on a grid and then off it."""
    signal = torch.linalg.eigh(echo.received @ echo.received.mH).eigenvectors[..., -targets:]
    surface, found = _Subspace(echo, signal, signal.real.new_ones(len(echo))), list[Peak]()
    for _ in range(targets):
        places, values = on_grid(
            surface, region, torch.cat([peak.states for peak in found], 1) if found else None, finer
        )
        found.append(ascend(surface, region, places[values.argmax(1, keepdim=True)]))
    return Peak(torch.cat([peak.states for peak in found], 1), found[-1].explained)
