"""The built-in problems: a scenario's goal and its limits, each stated as a ``Problem``."""

from dataclasses import replace

from torch import Tensor

from ispac.physics.figures import Figures
from ispac.physics.problem import Problem, at_least, at_most
from ispac.scenario import Scenario

SINR, POWER, SHARE, CAP = "sinr", "power", "target share", "CRB cap"  # the constraints' names


def worst_rate(score: Figures) -> Tensor:
    return score.least(score.rates)


def sinr_over_target(score: Figures) -> Tensor:
    return score.worst_sinr / score.min_sinr


GOALS = {
    "crb": Problem(minimize="objective"),
    "sum-rate": Problem(maximize="sum_rate"),
    "min-rate": Problem(maximize=worst_rate),
    "power": Problem(minimize="power"),
}


def may_want_more_sinr(problem: Problem) -> bool:
    """Whether any user may gain from more than its SINR target. None does if all else reads only the covariance."""
    measures = [problem.minimize or problem.maximize] + [
        each.measure for each in problem.subject_to if each.name != SINR
    ]
    return not set(measures) <= {"objective", "power", "subcarrier_power", "target_share"}


def problem_of(scenario: Scenario) -> Problem:
    limits = [at_least(sinr_over_target, 1, SINR), at_most("subcarrier_power", scenario.bs_power, POWER)]
    if scenario.min_target_share:
        limits.append(at_least("target_share", scenario.min_target_share, SHARE))
    if scenario.cap:
        limits.append(at_most("objective", scenario.cap, CAP))
    return replace(GOALS[scenario.goal], subject_to=tuple(limits))
