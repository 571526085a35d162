"""Why simulated estimates miss the bound. A remedy is named only after a short run has shown that it works."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from ispac.diagnostics import table as checks
from ispac.diagnostics.designs import DIM_SHARE
from ispac.diagnostics.report import report
from ispac.diagnostics.trials import Errors, Excess, Truth
from ispac.errors import warn
from ispac.physics.fisher import REASONS
from ispac.physics.score import Score
from ispac.physics.system import Design, Draws
from ispac.physics.unknowns import ANGLE, ELEVATION, RANGE
from ispac.plugins import Plugin
from ispac.positioning.estimators import estimator_for
from ispac.positioning.search import Region
from ispac.scenario import Scenario
from ispac.studies.designing.solve import solve
from ispac.studies.locating.trials import Experiment, Trials, run_trials

INEFFICIENT = 1.5  # an RMSE over the root CRB that is worth a warning, beyond its own sampling error
PROBE_TRIALS = 50
SHARE = 0.1
LOUDER = (10, 20, 30)  # dB


def _excess(trials: Trials) -> float:
    """Of the worst unknown that the estimator gives."""
    ratios = ((trials.found - trials.truth).square() / trials.variances).mean(0).sqrt()
    return float(ratios[~trials.found.isnan().all(0)].nan_to_num(math.inf).max())


def _misses(trials: Trials) -> bool:
    return _excess(trials) > INEFFICIENT + 3 / math.sqrt(2 * len(trials))


def _changed(experiment: Experiment, **keys: object) -> Experiment:
    truth = replace(experiment.truth, scenario=experiment.truth.scenario.replace(**keys))
    return replace(experiment, assumed=experiment.assumed.replace(**keys), truth=truth)


def _remedies(
    probe: Experiment, known: Draws, design: Design, estimator: Plugin, share: float
) -> Iterator[tuple[str, str, Experiment, Design, Plugin]]:
    """Possible causes, each with the setting that would remove it, and what to run to find out."""
    scenario, wavefront = probe.assumed, probe.truth.scenario.target_wavefront
    estimators = {"": estimator}
    if estimator.name != "joint":
        estimators[" and --estimator joint"] = estimator_for(scenario, "joint")
    if wavefront != scenario.target_wavefront:
        cause = f"the true wavefront is {wavefront}, and the estimator assumes the {scenario.target_wavefront} one"
        for also, each in estimators.items():
            setting = f"--set target_wavefront={wavefront}{also}"
            yield cause, setting, _changed(probe, target_wavefront=wavefront), design, each
    if share < DIM_SHARE and scenario.min_target_share < SHARE:
        lit = solve(replace(known, scenario=scenario.replace(min_target_share=SHARE)))
        cause = f"the design puts only {share:.1g} of its power on the target, so the echo is too weak to find"
        for also, each in estimators.items() if lit.feasible else ():
            yield cause, f"--set min_target_share={SHARE}{also}", probe, lit.design, each
    for each in list(estimators.values())[1:]:
        yield f"{estimator.name} does not use all that the echo tells", "--estimator joint", probe, design, each
    for gain in LOUDER if not estimator.is_users else ():
        snapshots, noise = scenario.snapshots * 10 ** (gain // 10), scenario.noise_dbm - gain
        louder = {"noise_dbm": noise} | (
            {} if scenario.sensing_snr_db is None else {"sensing_snr_db": scenario.sensing_snr_db + gain}
        )
        cause = "the echo is so weak that noise makes false peaks, which the bound does not count"
        yield (
            cause,
            f"an echo that is {gain} dB stronger, as from snapshots = {snapshots:,},",
            _changed(probe, **louder),
            design,
            estimator,
        )


def warn_if_too_good(estimator: Plugin, outcome: Trials, region: Region, dimensions: int) -> None:
    """Of a user's estimator, in the first ``dimensions`` of the position and for the target where it is best."""
    if not estimator.is_users:
        return
    errors = (outcome.found - outcome.truth).square().mean(0).sqrt()
    # A few dark trials would make the mean too large. torch's median is wrong for rows that share their memory.
    bounds = outcome.variances.contiguous().median(0).values.sqrt()
    names = [unknown.name for unknown in (ANGLE, RANGE, ELEVATION)[:dimensions]]
    for error, bound in zip(errors.tolist(), bounds.tolist(), strict=True):
        rmse, rcrb = (dict(zip(names, values, strict=False)) for values in (error, bound))
        if report(checks.HONESTY, Errors(estimator.name, rmse, rcrb, region, len(outcome))):
            return


def warn_of_sweep(
    points: Sequence[tuple[Scenario, Plugin | None]], table: Sequence[Mapping[str, Any]], trials: int
) -> None:
    """The same for each point of a sweep, whose row in the ``table`` has medians over the draws."""
    named = set()
    for (scenario, estimator), row in zip(points, table, strict=True):
        if estimator is None or not estimator.is_users or estimator.name in named or scenario.has_region:
            continue
        measured = [unknown for unknown in (ANGLE, RANGE, ELEVATION) if f"rmse_{unknown.swept}" in row]
        errors = {unknown.name: row[f"rmse_{unknown.swept}"] / unknown.factor for unknown in measured}
        bounds = {unknown.name: row[f"trial_rcrb_{unknown.swept}"] / unknown.factor for unknown in measured}
        if report(checks.HONESTY, Errors(estimator.name, errors, bounds, Region.around(scenario), trials)):
            named.add(estimator.name)


def diagnose(
    experiment: Experiment, known: Draws, design: Design, estimator: Plugin | None, outcome: Trials, scored: Score
) -> bool:
    """Whether a warning has named the cause of poor estimates. Without an ``estimator``, no remedy is tried."""
    if report(checks.TRUTH, Truth(experiment.region, outcome.truth)):
        return True
    if not outcome.variances.isfinite().all():
        if scored.objective.isfinite().all():  # else the design's own warning has the reason
            warn(
                f"the bound is infinite for the waveforms that {known.scenario.snapshots} snapshots allow: {REASONS[1]}"
            )
        return True
    if estimator is None or not _misses(outcome):
        return False
    trials, share = min(PROBE_TRIALS, experiment.trials), float(scored.target_share.min())
    probe = replace(experiment, trials=trials, truth=experiment.truth[:trials])
    for cause, setting, changed, chosen, each in _remedies(probe, known, design, estimator, share):
        stream = torch.Generator(design.analog.device).manual_seed(0)
        tried = run_trials(replace(changed, stream=stream), chosen, each)[1]
        if not _misses(tried):
            report(checks.EXCESS, Excess(_excess(outcome), cause, setting, _excess(tried), trials))
            return True
    report(checks.EXCESS, Excess(_excess(outcome)))
    return False
