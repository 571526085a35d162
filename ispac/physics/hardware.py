"""A design as the hardware would realise it, and how far the given arrays are from that.

The check of a design's structure has a tolerance, and no figure may gain from it. A probe with an eigenvalue of −1e-7
would cancel a user's noise, and phases that are 1e-7 off their grid would, behind a large W, form any beam. So a design
is scored with a semidefinite probe, and with exact phase shifters wherever its F counts as made of them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ispac.batch import abs2, diagonal, identity, indices, select
from ispac.physics.arrays import nearest_on_grid, phasor
from ispac.physics.front_ends import front_end_of
from ispac.physics.system import Design, banded
from ispac.scenario import Scenario

TOLERANCE = 1e-6  # relative, of every constraint
ROUNDING = 1e-14  # what double precision leaves of an exact design, which needs no repair


class Realised(NamedTuple):
    """The errors (B,) are those of the given arrays, and NaN where those hold NaN."""

    design: Design
    modulus_error: Tensor  # of F's entries, over the modulus that they should have
    grid_error: Tensor  # of its phases, in radians
    probe_error: Tensor  # the probe's largest negative eigenvalue or non-Hermitian entry, over the power budget


def _exact_analog(scenario: Scenario, analog: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """F, and its errors in modulus and in phase. The change is within the tolerance, so gradients pass it by."""
    given, front_end = analog.detach(), front_end_of(scenario)
    phases = front_end.phases(given)
    on_grid = nearest_on_grid(phases, scenario.phase_bits)
    unit_modulus = front_end.matrix(phasor(phases))
    modulus_error = (abs2(given - unit_modulus).amax((1, 2)) / abs2(unit_modulus[:, 0, 0])).sqrt()
    grid_error = (phases - on_grid).abs().flatten(1).amax(1)
    error = torch.maximum(modulus_error, grid_error)
    inexact = (error > ROUNDING) & (error <= TOLERANCE)
    if inexact.any():
        analog = select(inexact, front_end.matrix(phasor(on_grid)) + (analog - given), analog)
    return analog, modulus_error, grid_error


def _nearest_semidefinite(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """U·max(Λ, 0)·Uᴴ for Hermitian ``matrices`` U·Λ·Uᴴ, and their least eigenvalues.

    Autograd's derivative of an eigenvector is infinite at a repeated eigenvalue, which every probe of low rank has.
    That of the projection is not: it is U·(D ∘ Uᴴ·dR·U)·Uᴴ, where D holds the divided differences of max(λ, 0)
    (Daleckii and Krein). It enters as a term whose value is zero.
    """
    values, vectors = torch.linalg.eigh(matrices.detach())
    kept = values.clamp(min=0)
    nearest = (vectors * kept[..., None, :]) @ vectors.mH
    if matrices.requires_grad:
        gaps = values[..., None] - values[..., None, :]
        slopes = torch.where(gaps == 0, kept.sign()[..., None], (kept[..., None] - kept[..., None, :]) / gaps)
        change = vectors.mH @ (matrices - matrices.detach()) @ vectors
        nearest = nearest + vectors @ (slopes * change) @ vectors.mH
    return nearest, values[..., 0]


def _semidefinite_probe(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """For probes (B, M, N, N): the nearest covariances, and the largest error (B,) in watts."""
    error = abs2((covariance - covariance.mH).detach()).amax((1, 2, 3)).sqrt()
    covariance = (covariance + covariance.mH) / 2
    # A Cholesky factor costs far less than the eigenvalues, and shows that most probes need no change.
    size = diagonal(covariance.detach()).abs().sum(-1)[..., None, None] + 1e-300
    failed = torch.linalg.cholesky_ex(covariance.detach() / size + ROUNDING * identity(covariance)).info != 0
    rows = indices(failed.any(1) & error.isfinite())
    if len(rows):
        nearest, least = _nearest_semidefinite(covariance[rows])
        covariance = covariance.index_put((rows,), nearest)
        error[rows] = torch.maximum(error[rows], -least.amin(1))
    return covariance, error


def realise(scenario: Scenario, design: Design) -> Realised:
    """The result is differentiable in the ``design``."""
    analog, modulus_error, grid_error = _exact_analog(scenario, design.analog)
    probe, probe_error = _semidefinite_probe(banded(design.probe_covariance))
    realised = Design(analog, design.digital, probe.squeeze(1))
    return Realised(realised, modulus_error, grid_error, probe_error / scenario.bs_power)
