"""A user's own problems: python benchmarks/problems.py quality|time|relaxation|cvxpy|paper|mixes [SEED [COUNT]]"""

import sys
from pathlib import Path

import numpy as np
import relaxations
import torch
from common import LINKS, seconds
from robustness import mix

import ispac
from ispac import Problem, at_least, at_most

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
BATCH, TURNS = 16, 5


def efficiency(score):
    return score.sum_rate / (score.power / 0.3 + 1)


def secrecy(score):
    draws, users = score.draws, score.draws.scenario.users
    channel = 10**-3.07 / draws.distance[:, None] * ispac.response(draws, draws.angle, draws.distance)
    heard = (channel[:, None] @ score.beams)[:, 0].abs().square()
    others = heard.sum(-1, keepdim=True) - heard[:, :users] + draws.scenario.noise_power
    return (score.rates - torch.log2(1 + heard[:, :users] / others)).sum(-1)


# The problem beside each scenario, and its cost as the reference's value has it.
KNOWN = {
    "echo-snr": (None, lambda score, known: known / score.echo_snr),
    "antenna-power": (None, lambda score, known: score.objective / known),
    "efficiency": (Problem(maximize=efficiency), lambda score, known: known / efficiency(score)),
    "secrecy": (Problem(maximize=secrecy), lambda score, known: known / secrecy(score)),
}


def spread(ratios, form=".4f"):
    return f"median {np.median(ratios):{form}}, worst {np.max(ratios):{form}}"


def quality(seed):
    for name, (problem, over_known) in KNOWN.items():
        known = np.load(REFERENCE / f"problem-{name}.npz")
        scenario = ispac.load_scenario(REFERENCE / f"problem-{name}.toml")
        score = ispac.design(scenario, known["channels"], problem=problem).score
        print(f"{name}: {spread(over_known(score, torch.from_numpy(known['value'])).numpy())}", flush=True)


def time(seed):
    """Over that of the CRB design for the same draws."""

    def ratio(scenario, problem, **draws):
        own = seconds(lambda: ispac.design(scenario, problem=problem, **draws))
        return own / seconds(lambda: ispac.design({"min_target_share": 0.1}, **draws))

    for name, (problem, _) in KNOWN.items():
        scenario = ispac.load_scenario(REFERENCE / f"problem-{name}.toml")
        ratio(scenario, problem)  # so that no run pays for the imports
        batch = [ratio(scenario, problem, count=BATCH, seed=seed + turn) for turn in range(TURNS)]
        alone = [ratio(scenario, problem, seed=seed + turn) for turn in range(3 * TURNS)]
        print(f"{name}: in a batch {spread(batch, '.1f')}; alone {spread(alone, '.1f')}", flush=True)


def fully_digital(antennas, count, seed):
    keys = {"main_antennas": antennas, "rf_chains": antennas, "spacing_wavelengths": 0.5, "min_sinr_db": 5}
    return ispac.draw(keys, count=count, seed=seed)


def relaxation(seed, count=8):
    """How far from cvxpy's optimum, at 12 antennas. Draws that it does not solve are left out."""
    draws = fully_digital(12, count, seed)
    for name, (problem, figure, statement) in relaxations.kinds(12).items():
        ours = figure(ispac.design(draws, problem=problem).score).numpy()
        best = np.array([relaxations.optimum(draws[row], statement, solver="CLARABEL") for row in range(count)])
        apart = np.abs(ours / best - 1)[np.isfinite(best)]
        print(f"{name}: {len(apart)} draws, {spread(apart, '.3%')}", flush=True)


def cvxpy(seed):
    """The echo's SNR at 64 antennas: one draw by SCS, against a draw in a batch."""
    draws, found = fully_digital(64, BATCH, seed), []
    problem, figure, statement = relaxations.kinds(64)["echo"]
    ispac.design(draws[0], problem=problem)
    ours = seconds(lambda: found.append(ispac.design(draws, problem=problem))) / BATCH
    theirs = seconds(lambda: found.append(relaxations.optimum(draws[0], statement, solver="SCS")))
    result, optimum = found
    print(
        f"{ours:.3f} s against {theirs:.0f} s, {theirs / ours:.0f} times as fast; "
        f"{float(figure(result.score)[0]) / optimum:.4f} of its value; {int(result.feasible.sum())} solved"
    )


def paper(seed, count=64):
    """The paper's problem by the objective's name, and as a function that ispac cannot see through."""
    for link in LINKS:
        draws = ispac.draw({"link": link}, count=count, seed=seed)
        plain = ispac.design(draws)
        for name, measure in (("by name", "objective"), ("as a function", lambda score: score.objective)):
            ratios = (ispac.design(draws, problem=Problem(minimize=measure)).cost / plain.cost)[plain.feasible]
            print(f"{link}, {name}: {spread(ratios.numpy())}", flush=True)


def further_limits(pick, score):
    """One or two, each somewhat tighter than the plain designs with this ``score`` keep."""
    place = {"angle": pick.uniform(-1, 1), "distance": pick.uniform(5, 30), "elevation": 0.0}

    def typical(values):
        return float(values.nanmedian())

    def spill(score):
        return score.beampattern(**place).reshape(len(score), -1).amax(1)

    def spare_rate(score):
        return score.rates[:, 0] - first_rate

    def angle_variance(score):
        return score.crb[:, 0, 0]

    first_rate = typical(score.rates[:, 0]) * pick.uniform(1, 1.2)
    limits = [
        at_most("antenna_power", typical(score.antenna_power.amax(1)) * pick.uniform(0.6, 0.95)),
        at_least("echo_snr", typical(score.echo_snr.reshape(len(score), -1).amin(1)) * pick.uniform(0.8, 1.5)),
        at_least("sum_rate", typical(score.sum_rate) * pick.uniform(0.9, 1.2)),
        at_most("power", typical(score.power) * pick.uniform(0.5, 0.9)),
        at_most(spill, typical(spill(score)) * pick.uniform(0.1, 0.8)),
        at_least(spare_rate, 0),
        at_most(angle_variance, typical(angle_variance(score)) * pick.uniform(0.7, 1.2)),
    ]
    return [limits[each] for each in pick.choice(len(limits), pick.integers(1, 3), replace=False)]


def mixes(first, count=100, draws=2):
    """The second run begins from random phases, with another seed."""
    ratios, broken = [], 0
    for seed in range(first, first + count):
        pick = np.random.default_rng(seed)
        cases = ispac.draw(mix(pick), count=draws, seed=seed)
        plain = ispac.design(cases, restarts=0, tolerance=0.02)
        if not (plain.feasible.any() and plain.score.objective.isfinite().any() and plain.score.power.nanmedian() > 0):
            continue
        problem = Problem(subject_to=further_limits(pick, plain.score))
        one = ispac.design(cases, problem=problem)
        other = ispac.design(cases, problem=problem, start="random", seed=seed + 1)
        broken += int((one.feasible & ~ispac.score(cases, one.design, problem=problem).feasible).sum())
        own = (one.cost / one.cost.minimum(other.cost))[one.feasible | other.feasible].tolist()
        ratios += own
        names = [each.name for each in problem.subject_to]
        print(f"seed {seed}: {one.seconds.sum():.1f} s, {names}, {np.round(own, 3)}", flush=True)
    ratios = np.array(ratios)
    print(
        f"{broken} broken; of {len(ratios)} draws with a design, {(ratios > 1.05).sum()} are over 5% above the better "
        f"run, and {np.isinf(ratios).sum()} of those had no design at first; {spread(ratios[ratios < np.inf])}"
    )


if __name__ == "__main__":
    groups = {each.__name__: each for each in (quality, time, relaxation, cvxpy, paper, mixes)}
    groups[sys.argv[1]](*map(int, sys.argv[2:] or [21000]))
