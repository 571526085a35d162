"""What a link provides to the general merit function: well-scaled variables for its digital part, forward only."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from ispac.numerics.iterate import Tuning
from ispac.numerics.vectors import Slot
from ispac.optimize.general.score import Inputs, SampledScore
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Design, Draws

MEMORY = 24  # of L-BFGS. An evaluation by autograd is dear, so a longer one pays.
Variables = Sequence[Tensor]  # one (D, ...) for each slot


class Parametrisation(ABC):
    """An instance is one forward pass, from the variables of each subcarrier of each draw (D) to the ``score``."""

    holds: ClassVar[frozenset[str]]  # the names of the constraints that any values of the variables meet
    tuning: ClassVar[Tuning]
    longest_turn: ClassVar[float]

    score: SampledScore
    guess: Tensor | None = None  # (B, M) from which a nearby pass may begin its own iteration
    real_size: Tensor | float = 1.0  # (D, 1) the change of a real variable that changes the design much
    intermediates: list[Tensor]  # the tensors of this pass by which ``curvature`` needs the merit function's gradient

    @abstractmethod
    def __init__(self, system: ReducedSystem, inputs: Inputs, variables: Variables, guess: Tensor | None) -> None: ...

    @staticmethod
    @abstractmethod
    def slots(system: ReducedSystem) -> list[Slot]:
        """Those of one subcarrier."""

    @staticmethod
    @abstractmethod
    def starts(system: ReducedSystem, inputs: Inputs, warm_beams: Tensor | None) -> list[Variables]:
        """Some first values that suit different problems. The descent begins from the one with the lowest merit."""

    @staticmethod
    @abstractmethod
    def at_full_power(variables: Variables) -> Variables:
        """The same design, with none of the budget held back."""

    @staticmethod
    @abstractmethod
    def weakened(variables: Variables, amount: Tensor) -> Variables:
        """The same design, with the power for sensing lowered by about the factor exp(``amount``) (D,)."""

    @abstractmethod
    def curvature(self, gradients: Sequence[Tensor]) -> Variables:
        """About the merit function's second derivative by each variable, from its ``gradients`` by the intermediates.

        It is only a preconditioner, so an error here costs steps and nothing else.
        """

    @abstractmethod
    def multipliers(self, by_log_target: Tensor) -> Tensor:
        """Those of a ``Result`` (D, K), from the merit function's derivative by the log of the SINR targets."""

    @abstractmethod
    def design(self, draws: Draws) -> Design:
        """The score's, as the model will check it."""


def elasticity(rows: Tensor, gradient: Tensor) -> Tensor:
    """The merit function's derivative by the log of each row's length, from its ``gradient`` by those ``rows``."""
    return torch.linalg.vecdot(rows, gradient).real


def off_the_saddle(curvature: Tensor, variable: Tensor, gradient: Tensor) -> Tensor:
    """For a ``variable`` that enters as its square, and so has hardly any gradient near zero.

    Where it should grow, the ``curvature`` shrinks with it. So the step is not small, and is not taken for convergence.
    """
    return curvature * variable.abs().clamp(1e-6, 1).where(variable * gradient < 0, 1)
