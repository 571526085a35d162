"""Designs that were computed in single precision, and miss a constraint only by its rounding."""

from dataclasses import replace

import torch
from torch import Tensor

from ispac.batch import indices
from ispac.physics.hardware import realise
from ispac.physics.links import link_of
from ispac.physics.score import Score, score_design
from ispac.physics.system import Design, Draws, banded

SINGLE = torch.finfo(torch.float32).eps
TRIALS = 4  # roundings, from which their effect on each constraint is estimated
MOST_ROUNDINGS = 16  # a miss of so many times that effect still counts as rounding, which a computation piles up
MARGINS = (2, 8, 32, 128)  # times a design's miss, that a repair tries in turn
LARGEST_MARGIN = 0.01  # of the power, so that a repair hardly changes the design's figures


def _is_single(design: Design) -> Tensor:
    """(B,): whether some array has no more digits than single precision holds, whatever its type is now.

    Round numbers such as 0 and 0.5, which even half precision holds, tell nothing.
    """
    flat = [torch.view_as_real(values.resolve_conj()).flatten(1) for values in vars(design).values()]
    return torch.stack([(each.float() == each).all(1) & (each.half() != each).any(1) for each in flat]).any(0)


@torch.no_grad()
def _missed_by_rounding(draws: Draws, design: Design, score: Score) -> Tensor:
    """(B,): whether the design is infeasible by no more than other roundings of it change its constraints."""
    explained = _is_single(design) & ~score.feasible
    rows = indices(explained)
    if not len(rows):
        return explained
    draws, design, violations = draws[rows], design[rows], score.violations[rows]
    stream = torch.Generator(violations.device).manual_seed(0)

    def rounded(values: Tensor) -> Tensor:
        noise = torch.randn(values.shape, dtype=values.dtype, device=values.device, generator=stream)
        return values * (1 + SINGLE / 2 * noise)

    changes = [score_design(draws, design.merge(rounded)).violations - violations for _ in range(TRIALS)]
    effect = torch.stack(changes).abs().amax(0) + SINGLE
    explained[rows] = (violations <= MOST_ROUNDINGS * effect).all(1)
    return explained


def with_rounding_marked(draws: Draws, design: Design, score: Score) -> Score:
    return replace(score, missed_by_rounding=_missed_by_rounding(draws, design, score))


def _with_margin(draws: Draws, design: Design, margin: Tensor) -> Design:
    """With a share ``margin`` (B,) more for the users, at the probe's expense, and within the power budget."""
    link, budget = link_of(draws.scenario), draws.scenario.bs_power
    margin = margin.view(-1, 1, 1, 1)
    digital, probe = banded(design.digital) * (1 + margin).sqrt(), banded(design.probe_covariance) * (1 - margin)
    favoured = replace(design, digital=digital, probe_covariance=probe)
    scale = (budget / link.power(favoured)).clamp(max=1)[..., None, None]
    return replace(design, digital=(digital * scale.sqrt()).squeeze(1), probe_covariance=(probe * scale).squeeze(1))


@torch.no_grad()
def repaired(draws: Draws, design: Design) -> tuple[Design, Tensor]:
    """The designs, with the first of the MARGINS that mends a miss by rounding, and which were mended (B,).

    The check stays as strict as it is. A design that no small margin mends is left as it was given.
    """
    mended = torch.zeros_like(draws.spread[:, 0], dtype=torch.bool)
    if not _is_single(design).any():
        return design, mended
    score = score_design(draws, design)
    rows = indices(_missed_by_rounding(draws, design, score))
    for factor in MARGINS:
        if not len(rows):
            break
        margin = (factor * score.violations[rows].amax(1)).clamp(max=LARGEST_MARGIN)
        trial = _with_margin(draws[rows], realise(draws.scenario, design[rows]).design, margin)
        works = score_design(draws[rows], trial).feasible
        design, mended[rows[works]] = design.put(rows[works], trial[works]), True
        rows = rows[~works]
    return design, mended
