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
from ispac.physics.system import Draws

ROUNDS = 3  # of which the first removes nearly all of the error
MARGIN = 0.05  # of a correction, which is added since the error changes as the design does


def corrected_score(draws: Draws, merit: GeneralMerit, iterate: DesignIterate, tolerance: float) -> Score:
    """The full model's score, which holds the design."""
    iterate = without_slack(merit, iterate)
    score = latest = score_design(draws, merit.design(draws, iterate))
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
        latest = score_design(draws[rows], merit.design(draws[rows], iterate))
        kept = indices(merit.falls_short(score[rows]) | ~merit.falls_short(latest))
        score = score.put(rows[kept], latest[kept])
    return score
