"""Fully digital problems whose semidefinite relaxation is tight, each as ispac and as cvxpy state it.

All keep the users' SINRs and the power. In cvxpy, power is in units of the budget.
"""

import cvxpy as cp
import numpy as np
import torch

import ispac

ANGLES = torch.linspace(-1.2, 1.2, 41, dtype=torch.float64)
WANTED = (ANGLES.abs() < 0.25).double() * 3  # watts toward each angle
LISTENER = {"angle": 0.3, "distance": 12.0}
LEAK = 1e-3  # watts toward it


def mismatch(score):
    return (score.beampattern(ANGLES, 20.0) - WANTED).square().mean(-1)


def leak(score):
    return score.beampattern(**LISTENER)


def _gain(response, covariance):
    response = response.numpy()
    return cp.real(cp.sum(cp.multiply(response @ covariance, response.conj()), axis=-1))


def _of_mismatch(draws, covariance):
    return cp.Minimize(cp.sum_squares(_gain(ispac.response(draws, ANGLES, 20.0), covariance) - WANTED.numpy())), []


def _of_echo(draws, covariance):
    limits = [
        cp.real(cp.diag(covariance)) <= antenna_limit(draws.scenario.main_antennas),
        _gain(ispac.response(draws, **LISTENER), covariance) <= LEAK,
    ]
    return cp.Maximize(_gain(ispac.response(draws, draws.angle[0], draws.distance[0]), covariance)), limits


def _of_peak(draws, covariance):
    on_target = _gain(ispac.response(draws, draws.angle[0], draws.distance[0]), covariance)
    return cp.Minimize(cp.max(cp.real(cp.diag(covariance)))), [on_target >= 0.3 * draws.scenario.main_antennas]


def antenna_limit(antennas):
    return 1.1 / antennas


def kinds(antennas):
    """By name: ispac's problem, its figure in cvxpy's unit, and cvxpy's objective with its further constraints."""
    limits = [ispac.at_most("antenna_power", antenna_limit(antennas)), ispac.at_most(leak, LEAK)]

    def peak(score):
        return score.antenna_power.amax(-1)

    return {
        "beampattern": (ispac.Problem(minimize=mismatch), lambda score: len(ANGLES) * mismatch(score), _of_mismatch),
        "echo": (
            ispac.Problem(maximize="echo_snr", subject_to=limits),
            lambda score: antennas * score.target_share,
            _of_echo,
        ),
        "peak": (ispac.Problem(minimize=peak, subject_to=[ispac.at_least("target_share", 0.3)]), peak, _of_peak),
    }


def optimum(draws, statement, **options):
    """Of the relaxation, for the first draw, at a budget of 1 W."""
    channels = draws.channels[0] / draws.scenario.noise_power**0.5
    size = channels.shape[1]
    parts = [cp.Variable((size, size), hermitian=True) for _ in range(len(channels) + 1)]
    covariance = sum(parts)
    objective, limits = statement(draws, covariance)
    limits += [part >> 0 for part in parts] + [cp.real(cp.trace(covariance)) <= 1]
    for channel, own, target in zip(channels, parts, draws.min_sinr[0].tolist(), strict=False):
        unit, strength = channel / channel.norm(), float(channel.norm()) ** 2
        limits.append((1 + 1 / target) * _gain(unit, own) >= _gain(unit, covariance) + 1 / strength)
    problem = cp.Problem(objective, limits)
    try:
        problem.solve(**options)
    except cp.SolverError:
        return np.nan
    return problem.value if problem.status.startswith("optimal") else np.nan
