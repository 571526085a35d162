"""The one result of every optimiser."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ispac.batch import Batch, select
from ispac.optimize.bounds import Bounds
from ispac.physics.goals import is_papers
from ispac.physics.score import Score, score_design
from ispac.physics.system import Design, Draws, design_shapes

HISTORY_COLUMNS = ("round", "seconds", "objective", "best_objective", "violation")
START_NAMES = ("given", "random", "focus", "fixed-point", "learned", "none")


class Status(StrEnum):
    """In the order of their codes, so that those with a design come first."""

    CONVERGED = "converged"
    BUDGET = "budget"  # feasible, but stopped early
    INFEASIBLE = "infeasible"  # proved, even for a fully digital array
    NOT_FOUND = "not-found"
    FAILED = "failed"

    @property
    def code(self) -> int:
        return list(Status).index(self)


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
        unsure: (B,) whether the design may be far from the best, because no second run confirmed it.
        multipliers: Those of the SINR constraints, shaped as `score.sinr`, or NaN from a method that has none.
        iterations: (B,) of the optimiser.
        seconds: (B,) each draw's share of the wall time.
        history: (B, S, 5) pdd-ao's round, seconds, objective, best objective and violation, padded with NaN.
    """

    draws: Draws
    design: Design
    score: Score
    bounds: Bounds  # as far as the method has computed them
    iterations: Tensor
    seconds: Tensor
    history: Tensor
    _codes: Tensor  # (B,) index into Status
    _starts: Tensor  # (B,) index into the names
    unsure: Tensor
    multipliers: Tensor
    _start_names: tuple[str, ...] = START_NAMES

    @classmethod
    def checked(
        cls, draws: Draws, design: Design, bounds: Bounds | Tensor, stop: Tensor | Status, iterations: Tensor | int = 0
    ) -> "Result":
        return cls.of(score_design(draws, design), bounds, stop, iterations)

    @classmethod
    def of(cls, score: Score, bounds: Bounds | Tensor, stop: Tensor | Status, iterations: Tensor | int = 0) -> "Result":
        """``stop`` says why the optimiser ended, and counts only as far as the model's ``score`` agrees."""
        draws, bounds = score.draws, bounds if isinstance(bounds, Bounds) else Bounds.known(bounds)
        feasible = score.feasible
        zeros = torch.zeros_like(feasible, dtype=torch.long)
        codes = zeros + (stop.code if isinstance(stop, Status) else stop)
        codes = torch.where(feasible, codes.clamp(max=Status.BUDGET.code), codes.clamp(min=Status.NOT_FOUND.code))
        codes = torch.where(~feasible & bounds.rules_out(draws), Status.INFEASIBLE.code, codes)
        codes = torch.where(draws.channels.isfinite().flatten(1).all(-1), codes, Status.FAILED.code)
        if not feasible.all():
            score = score.only(feasible)
        return cls(
            draws=draws,
            design=score.design,
            score=score,
            bounds=bounds,
            iterations=zeros + iterations,
            seconds=torch.zeros_like(bounds.fully_digital),
            history=bounds.fully_digital.new_zeros(len(draws), 0, len(HISTORY_COLUMNS)),
            _codes=codes,
            _starts=zeros,
            unsure=torch.zeros_like(feasible),
            multipliers=torch.full_like(score.sinr, math.nan),
        )

    @classmethod
    def unsolved(cls, draws: Draws, bounds: Bounds | Tensor, stop: Status = Status.NOT_FOUND) -> "Result":
        shapes = list(design_shapes(draws.scenario).values())[1:]
        blank = Design(*(draws.channels.new_full((len(draws), *shape), math.nan) for shape in shapes))
        return cls.checked(draws, blank, bounds, stop)

    def __getitem__(self, rows: Tensor | slice | list[int]) -> "Result":
        """A part keeps the bounds that have been read of the whole."""
        return Batch.__getitem__(vars(self).get("_with_all_bounds", self), rows)

    def _of_score(self) -> list[str]:
        """The fields that are the score's own. They follow it, so that no selection of rows copies them twice."""
        return [name for name in ("draws", "design") if getattr(self, name) is getattr(self.score, name)]

    def _batched(self) -> dict[str, Any]:
        return {name: value for name, value in super()._batched().items() if name not in self._of_score()}

    def changed(self, **changes: Any) -> Self:
        following = {name: getattr(changes.get("score", self.score), name) for name in self._of_score()}
        return super().changed(**following | changes)

    def under_problem_of(self, draws: Draws) -> "Result":
        """These designs, checked against the problem of other ``draws``, which has all of this one's constraints."""
        again = Result.checked(draws, self.design, self.bounds, self._codes, self.iterations)
        return self.changed(score=again.score, _codes=again._codes, multipliers=again.multipliers)

    def with_multipliers(self, multipliers: Tensor) -> "Result":
        """From (B, M, K). Only those of the paper's problem are kept."""
        known = self.feasible & is_papers(self.draws.problem)
        return replace(self, multipliers=select(known, multipliers.squeeze(1), math.nan))

    def with_bounds(self, bounds: Bounds) -> "Result":
        """With these ``bounds``, and with what they prove."""
        proved = (self._codes == Status.NOT_FOUND.code) & bounds.rules_out(self.draws)
        return replace(self, bounds=bounds, _codes=self._codes.masked_fill(proved, Status.INFEASIBLE.code))

    @cached_property
    def _with_all_bounds(self) -> "Result":
        return self.with_bounds(self.bounds.completed(self.draws, torch.ones_like(self.feasible)))

    @property
    def bound(self) -> Tensor:
        return self._with_all_bounds.bounds.fully_digital

    @property
    def hybrid_bound(self) -> Tensor:
        return torch.maximum(self.bound, self.bounds.hybrid)

    @property
    def status_so_far(self) -> list[Status]:
        """Without the bound, which may yet prove that a design that was not found does not exist."""
        return [list(Status)[code] for code in self._codes.tolist()]

    @cached_property
    def _with_proofs(self) -> "Result":
        """With the bounds of the draws that have no design, which are all that the status needs."""
        known = vars(self).get("_with_all_bounds", self)
        return known.with_bounds(known.bounds.completed(self.draws, self._codes == Status.NOT_FOUND.code))

    @property
    def status(self) -> list[Status]:
        return self._with_proofs.status_so_far

    @property
    def start(self) -> list[str]:
        """The start that each draw's optimiser was given."""
        return [self._start_names[code] for code in self._starts.tolist()]

    @property
    def feasible(self) -> Tensor:
        return self._codes <= Status.BUDGET.code

    @property
    def cost(self) -> Tensor:
        """What was minimised (B,), infinite without a design.

        Where m is maximised, that is 1/m for a named figure such as a rate, and −m for a function of yours.
        """
        return torch.where(self.feasible, self.draws.problem.cost(self.score).detach(), math.inf)

    def better(self, other: "Result") -> "Result":
        """Draw by draw the better of the two, charged with the iterations of both."""
        keep = (self.cost <= other.cost) & (self.feasible | ~other.feasible)
        return replace(self.where(keep, other), iterations=self.iterations + other.iterations)
