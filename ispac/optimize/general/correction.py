"""From the end of a general descent to a design that the full model accepts.

The descent sees its constraints on few nodes, so the model may find one a little short, or with slack that the cost
pays for. Then the difference is added to that constraint, and the digital part descends again. This is a defect
correction (Stetter, 1978).
"""

import torch

from ispac.batch import indices
from ispac.numerics.constrained import minimise
from ispac.optimize.general.merit import GeneralMerit
from ispac.optimize.general.slack import without_slack
from ispac.optimize.merit import DesignIterate
from ispac.physics.score import Score, score_design
from ispac.physics.system import Design, Draws

ROUNDS = 3  # of which the first removes nearly all of the error
MARGIN = 0.05  # of a correction, which is added since the error changes as the design does


def corrected_design(
    draws: Draws, merit: GeneralMerit, iterate: DesignIterate, tolerance: float
) -> tuple[Design, Score]:
    """The design, and its score under the full model."""
    iterate = without_slack(merit, iterate)
    design = merit.design(draws, iterate)
    score = latest = score_design(draws, design)
    merit = merit.digital_only()
    rows = torch.arange(len(draws), device=iterate.value.device)  # those that are still being corrected
    for _ in range(ROUNDS):
        error = merit.constraints(latest) - iterate.state.constraints
        is_slack = -(iterate.state.multipliers * error).sum(1) > tolerance
        some = indices(iterate.feasible & (is_slack | merit.falls_short(latest)) & error.isfinite().all(1))
        if not (len(some) and error.numel()):
            break
        rows = rows[some]
        merit = merit.corrected_by(error + MARGIN * error.abs())[some]
        start = merit.under(iterate[some], iterate.barrier[some])
        iterate = without_slack(merit, minimise(merit, start, tolerance)[0])
        corrected = merit.design(draws[rows], iterate)
        latest = score_design(draws[rows], corrected)
        kept = indices(merit.falls_short(score[rows]) | ~merit.falls_short(latest))
        design = design.put(rows[kept], corrected[kept])
        score = score.put(rows[kept], latest[kept])
    return design, score
