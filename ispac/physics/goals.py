"""The built-in goals and limits, each stated as a user's would be, and their union with a user's own problem."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

from ispac.physics.measures import OF_ANTENNAS, OF_USERS, Measure
from ispac.physics.problem import Constraint, Problem, at_least, at_most
from ispac.scenario import Scenario
from ispac.scenario.keys import watts

SINR, POWER, SHARE, CAP = "sinr", "power", "target share", "CRB cap"  # the constraints' names
LEAST_SINR = 1e-10  # the lowest finite target, which the optimisers take for a user who has none

GOALS = {
    "crb": Problem(minimize="objective"),
    "sum-rate": Problem(maximize="sum_rate"),
    "min-rate": Problem(maximize="min_rate"),
    "power": Problem(minimize="power"),
    "echo-snr": Problem(maximize="worst_echo_snr"),
}


@dataclass(frozen=True)
class Wishes:
    """What a user asks for beside the scenario."""

    problem: Problem = field(default_factory=Problem)
    reported: tuple[Measure, ...] = ()  # measures that are only evaluated

    @property
    def is_posed(self) -> bool:
        """Whether there is anything to optimise or to keep."""
        return bool(self.problem.measures)

    @property
    def measures(self) -> list[Measure]:
        """Each once."""
        return list({each.name: each for each in (*self.problem.measures, *self.reported)}.values())


NO_WISHES = Wishes()


def _limits(scenario: Scenario, goal: Problem) -> list[Constraint]:
    limits = [at_least("sinr_margin", 1, SINR), at_most("subcarrier_power", scenario.bs_power, POWER)]
    if scenario.min_target_share:
        limits.append(at_least("target_share", scenario.min_target_share, SHARE))
    if scenario.max_rcrb_m is not None and not goal.minimises_bound:
        limits.append(at_most("objective", scenario.max_rcrb_m**2, CAP))
    if scenario.min_echo_snr_db is not None:
        limits.append(at_least("worst_echo_snr", 10 ** (scenario.min_echo_snr_db / 10), "echo_snr"))
    if scenario.max_antenna_power_dbm is not None:
        limits.append(at_most("antenna_power", watts(scenario.max_antenna_power_dbm)))
    return [replace(each, is_own=False) for each in limits]


@lru_cache(maxsize=64)
def problem_of(scenario: Scenario, own: Problem = NO_WISHES.problem) -> Problem:
    """The whole problem. An objective of one's ``own`` takes the place of the goal, beside the scenario's limits."""
    goal = own if own.objective else GOALS[scenario.goal]
    return Problem(goal.minimize, goal.maximize, [*_limits(scenario, goal), *own.subject_to])


def to_report(scenario: Scenario, wishes: Wishes) -> list[Measure]:
    """The user's measures, and those behind the scenario's keys that no table has a column for."""
    reads = problem_of(scenario).reads
    is_wanted = {
        "echo_snr": "worst_echo_snr" in reads,
        "worst_echo_snr": "worst_echo_snr" in reads and scenario.has_region,
        "antenna_power": "antenna_power" in reads,
    }
    of_scenario = [Measure.of(name) for name, wanted in is_wanted.items() if wanted]
    return replace(wishes, reported=(*wishes.reported, *of_scenario)).measures


def limit_named(problem: Problem, name: str) -> Constraint | None:
    """Among the scenario's."""
    return next((each for each in problem.subject_to if each.name == name and not each.is_own), None)


def cap_of(problem: Problem) -> float | None:
    """On the CRB's objective."""
    cap = limit_named(problem, CAP)
    return None if cap is None else float(cap.limit)


def further_limits(problem: Problem) -> list[Constraint]:
    """Those that the paper's problem does not have."""
    return [each for each in problem.subject_to if each.is_own or each.name not in (SINR, POWER, SHARE)]


def is_papers(problem: Problem) -> bool:
    """Whether it is the one that all methods aim for: the lowest CRB under the SINRs, the power and the share."""
    return problem.minimises_bound and not further_limits(problem)


def may_want_more_sinr(problem: Problem) -> bool:
    """Whether any user may gain from more than its SINR target. None does if all else reads only the covariance."""
    targets = limit_named(problem, SINR)
    others = Problem(problem.minimize, problem.maximize, [each for each in problem.subject_to if each is not targets])
    return not others.reads.isdisjoint(OF_USERS | (OF_ANTENNAS - {"antenna_power", "beampattern"}))
