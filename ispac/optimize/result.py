"""The one result of every optimiser."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum

import torch
from torch import Tensor

from ispac.batch import Batch, select
from ispac.physics.score import Score, score_design
from ispac.physics.system import Design, Draws, design_shapes

HISTORY_COLUMNS = ("round", "seconds", "objective", "best_objective", "violation")
START_NAMES = ("given", "random", "focus", "fixed-point", "learned", "none")


class Status(StrEnum):
    CONVERGED = "converged"
    BUDGET = "budget"  # feasible, but stopped early
    INFEASIBLE = "infeasible"  # proved, even for a fully digital array
    NOT_FOUND = "not-found"
    FAILED = "failed"

    @property
    def code(self) -> int:
        return list(Status).index(self)


def ruled_out(draws: Draws, bound: Tensor) -> Tensor:
    """(B,): whether the fully digital ``bound`` proves that there is no design."""
    return ~(bound <= (draws.scenario.cap or math.inf))


@dataclass(frozen=True)
class Result(Batch):
    """Designs that the model has re-checked. A draw without a feasible design keeps its row, with NaN.

    Attributes:
        draws: What was solved.
        design: The designs.
        score: What the model says of them.
        status (list[str]): For each draw, "converged", "budget", "infeasible", "not-found" or "failed".
        feasible (Tensor): (B,) whether it has a design.
        bound: (B,) the fully digital bound on the objective.
        hybrid_bound: (B,) a bound that is at least as high, for every design with this analog structure.
        start (list[str]): The start that each draw was given.
        unsure: (B,) whether the design may be far from the best, because no second run of direct confirmed it.
        iterations: (B,) of the optimiser.
        seconds: (B,) each draw's share of the wall time.
        history: (B, S, 5) pdd-ao's round, seconds, objective, best objective and violation, padded with NaN.
    """

    draws: Draws
    design: Design
    score: Score
    bound: Tensor
    hybrid_bound: Tensor
    iterations: Tensor
    seconds: Tensor
    history: Tensor
    _codes: Tensor  # (B,) index into Status
    _starts: Tensor  # (B,) index into the names
    unsure: Tensor
    _start_names: tuple[str, ...] = START_NAMES

    @classmethod
    def checked(
        cls, draws: Draws, design: Design, bound: Tensor, stop: Tensor | Status, iterations: Tensor | int = 0
    ) -> "Result":
        """Score ``design``. ``stop`` says why the optimiser ended, and counts only as far as the model agrees."""
        score = score_design(draws, design)
        feasible = score.feasible
        codes = torch.zeros_like(feasible, dtype=torch.long) + (stop.code if isinstance(stop, Status) else stop)
        codes = torch.where(feasible, codes.clamp(max=Status.BUDGET.code), codes.clamp(min=Status.NOT_FOUND.code))
        codes = torch.where(~feasible & ruled_out(draws, bound), Status.INFEASIBLE.code, codes)
        codes = torch.where(draws.channels.isfinite().flatten(1).all(-1), codes, Status.FAILED.code)
        if not feasible.all():
            design = design.merge(lambda tensor: select(feasible, tensor, math.nan))
            score = score.only(feasible)
        history = bound.new_zeros(len(bound), 0, len(HISTORY_COLUMNS))
        counts = torch.zeros_like(codes) + iterations
        return cls(
            draws, design, score, bound, bound, counts, torch.zeros_like(bound), history, codes, 0 * codes, codes < 0
        )

    @classmethod
    def unsolved(cls, draws: Draws, bound: Tensor, stop: Status = Status.NOT_FOUND) -> "Result":
        shapes = list(design_shapes(draws.scenario).values())[1:]
        blank = Design(*(draws.channels.new_full((len(draws), *shape), math.nan) for shape in shapes))
        return cls.checked(draws, blank, bound, stop)

    @property
    def status(self) -> list[Status]:
        return [list(Status)[code] for code in self._codes.tolist()]

    @property
    def start(self) -> list[str]:
        """The start that each draw's optimiser was given."""
        return [self._start_names[code] for code in self._starts.tolist()]

    @property
    def feasible(self) -> Tensor:
        return self._codes <= Status.BUDGET.code

    @property
    def cost(self) -> Tensor:
        """What the scenario's goal minimises (B,), infinite without a design. For a rate, that is its inverse."""
        score, goal = self.score, self.draws.scenario.goal
        if goal.endswith("rate"):
            rates = score.rates
            return torch.where(self.feasible, 1 / (rates.sum(-1) if goal == "sum-rate" else rates.amin(-1)), math.inf)
        return torch.where(self.feasible, score.power if goal == "power" else score.objective, math.inf)

    def better(self, other: "Result") -> "Result":
        """Draw by draw the better of the two, charged with the iterations of both."""
        keep = (self.cost <= other.cost) & (self.feasible | ~other.feasible)
        return replace(self.where(keep, other), iterations=self.iterations + other.iterations)
