"""The one result of every optimiser."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum

import torch
from torch import Tensor

from ispac.batch import Batch, indices, select
from ispac.optimize.direct.bound import UNASKED, fully_digital_bound
from ispac.optimize.direct.stages import TOLERANCE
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
        bound (Tensor): (B,) the fully digital bound on the objective. It may be computed only when you first read it.
        hybrid_bound (Tensor): (B,) a bound that is at least as high, for every design with this analog structure.
        start (list[str]): The start that each draw was given.
        unsure: (B,) whether the design may be far from the best, because no second run of direct confirmed it.
        multipliers: Those of the SINR constraints, shaped as `score.sinr`, or NaN from a method that has none.
        iterations: (B,) of the optimiser.
        seconds: (B,) each draw's share of the wall time.
        history: (B, S, 5) pdd-ao's round, seconds, objective, best objective and violation, padded with NaN.
    """

    draws: Draws
    design: Design
    score: Score
    _bound: Tensor  # UNASKED until it is known
    _hybrid_bound: Tensor
    iterations: Tensor
    seconds: Tensor
    history: Tensor
    _codes: Tensor  # (B,) index into Status
    _starts: Tensor  # (B,) index into the names
    unsure: Tensor
    multipliers: Tensor
    _start_names: tuple[str, ...] = START_NAMES
    _tolerance: float = TOLERANCE  # of the bound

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
        zeros, unknown = torch.zeros_like(bound), torch.full_like(score.sinr, math.nan)
        return cls(draws, design, score, bound, zeros, counts, zeros, history, codes, 0 * codes, codes < 0, unknown)

    @classmethod
    def unsolved(cls, draws: Draws, bound: Tensor, stop: Status = Status.NOT_FOUND) -> "Result":
        shapes = list(design_shapes(draws.scenario).values())[1:]
        blank = Design(*(draws.channels.new_full((len(draws), *shape), math.nan) for shape in shapes))
        return cls.checked(draws, blank, bound, stop)

    def with_multipliers(self, multipliers: Tensor) -> "Result":
        """From (B, M, K). Only the CRB's are kept."""
        known = self.feasible & (self.draws.scenario.goal == "crb")
        return replace(self, multipliers=select(known, multipliers.squeeze(1), math.nan))

    def under(self, bound: Tensor) -> "Result":
        """With this ``bound``, and with what it proves."""
        proved = (self._codes == Status.NOT_FOUND.code) & ruled_out(self.draws, bound)
        return replace(self, _bound=bound, _codes=self._codes.masked_fill(proved, Status.INFEASIBLE.code))

    def with_bound(self, wanted: Tensor) -> "Result":
        """With the bound known for the ``wanted`` draws, a mask."""
        if not len(rows := indices(wanted & (self._bound == UNASKED))):
            return self
        with torch.no_grad():
            return self.under(self._bound.index_put((rows,), fully_digital_bound(self.draws[rows], self._tolerance)))

    @property
    def bound(self) -> Tensor:
        vars(self).update(vars(self.with_bound(self._bound == UNASKED)))
        return self._bound

    @property
    def hybrid_bound(self) -> Tensor:
        return torch.maximum(self.bound, self._hybrid_bound)

    @property
    def status_so_far(self) -> list[Status]:
        """Without the bound, which may yet prove that a design that was not found does not exist."""
        return [list(Status)[code] for code in self._codes.tolist()]

    @property
    def status(self) -> list[Status]:
        vars(self).update(vars(self.with_bound(self._codes == Status.NOT_FOUND.code)))
        return self.status_so_far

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
