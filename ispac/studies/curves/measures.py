"""What is measured at one point of a curve: one value a draw, and their statistics."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ispac.batch import indices
from ispac.errors import InputError
from ispac.formats.variable import Array
from ispac.optimize.bounds import Bounds
from ispac.optimize.direct.digital import fully_digital_scores
from ispac.optimize.result import Result
from ispac.physics.goals import to_report
from ispac.physics.measures import Measure
from ispac.physics.problem import entries
from ispac.physics.score import Score
from ispac.physics.unknowns import UNKNOWNS, split
from ispac.plugins import Plugin
from ispac.positioning.search import Region
from ispac.studies import statistics
from ispac.studies.locating.trials import Experiment, accuracy, run_trials, true_draws

_MEDIANS = (*(f"rcrb_{each.swept}" for each in UNKNOWNS), "objective", "over_fully_digital", "power_dbm")
_RATES = ("sum_rate", "min_rate")
_ERRORS = ("rmse_{}", "rmse_{}_low", "rmse_{}_high", "rcrb_{}")


def _roots(prefix: str, roots: Tensor) -> dict[str, Tensor]:
    """A velocity's is its length."""
    return {
        prefix + each.swept: each.factor * part.view(len(part), -1).norm(dim=1) for each, part in split(roots).items()
    }


def _one_value(measure: Measure, score: Score) -> Tensor:
    """(B,): the entry that is nearest to breaking a limit on the measure, or else the mean."""
    limits = [each for each in score.draws.problem.subject_to if each.measure.name == measure.name]
    if not limits and measure.figure in ("crb", "mean_rcrb", "worst_rcrb"):
        raise InputError(
            f"the entries of {measure.name} have different units, so a sweep cannot take their mean; it reports each "
            "root CRB anyway, and a function of the score can pick any other entry"
        )
    if not limits:
        return entries(measure(score)).mean(1)
    values, limit = limits[0].sides(score)
    excess = (values - limit) / limit.abs().where(limit != 0, 1) * (1 if limits[0].is_upper else -1)
    return values.take_along_dim(excess.argmax(1, keepdim=True), 1)[:, 0] if values.numel() else values.mean(1)


def _figures(score: Score) -> dict[str, Array]:
    draws = score.draws
    own = {each.name: _one_value(each, score) for each in to_report(draws.scenario, draws.wishes)}
    usual = _roots("rcrb_", score.mean_rcrb) | {
        "objective": score.objective,
        "sum_rate": score.sum_rate,
        "min_rate": score.min_rate,
        "power_dbm": 30 + 10 * score.power.log10(),
    }
    return {name: values.numpy(force=True) for name, values in (own | usual).items()}


def bound_columns(result: Result) -> dict[str, Array]:
    """NaN without a design. Root CRBs are means over a region or over the targets."""
    values = {
        "over_fully_digital": result.score.objective / result.bound,
        "target_share": result.score.target_share.view(len(result), -1).amin(-1),
        "feasible": result.feasible,
        **_roots("worst_rcrb_", result.score.worst_rcrb),
        "iterations": result.iterations,
    }
    columns = _figures(result.score) | {name: tensor.numpy() for name, tensor in values.items()}
    return columns | {"status": np.array(list(map(str, result.status)))}


def digital_columns(result: Result) -> dict[str, Array]:
    """The same draws with a fully digital array. Its F has another shape, so no measure may read the design."""
    draws = result.draws
    if any("design" in each.reads for each in draws.wishes.measures):
        return {}
    columns = _figures(result.score.only(torch.zeros_like(result.feasible)))
    rows = indices(~Bounds.known(result.bound).rules_out(draws))
    if len(rows):
        parts = [_figures(score) for score in fully_digital_scores(draws[rows])]
        for name, values in columns.items():
            values[rows.numpy()] = np.concatenate([part[name] for part in parts])
    return {f"fully_digital_{name}": values for name, values in columns.items()}


def error_columns(result: Result, rows: Sequence[int], estimator: Plugin, trials: int, seed: int) -> dict[str, Array]:
    """Each draw's RMSE with its interval, and the root of its trials' mean CRB. Several targets are averaged."""
    scenario = result.draws.scenario
    region, found = Region.around(scenario), {}
    for draw in indices(result.feasible).tolist():
        own = int(np.random.default_rng([seed, rows[draw]]).integers(2**32))
        truth, stream = true_draws(result.draws[[draw]], trials, own), torch.Generator().manual_seed(own)
        found[draw] = accuracy(
            scenario,
            run_trials(
                Experiment(scenario, truth, trials, region, "perfect", stream), result.design[[draw]], estimator
            )[1],
        )

    def column(name: str, unit: float = 1.0) -> Array:
        each = (
            np.reshape(found[d][name], (scenario.targets, -1)) if d in found else [[math.nan]]
            for d in range(len(result))
        )
        return np.array([unit * np.linalg.norm(values, axis=1).mean() for values in each])

    named = {
        form.format(each.swept).replace("rcrb", "trial_rcrb"): column(form.format(each.stored), each.factor)
        for each in UNKNOWNS
        if each in split(result.score.mean_rcrb)
        for form in _ERRORS
    }
    return named | {"outlier_share": column("outlier_share")}


def _median(name: str, values: Array) -> dict[str, float]:
    """With its interval. Of an even count it is the lower of the two middle values.

    If the upper one is a failure, so is the median: where exactly half the draws have no design, their rate of 0 is
    the median rate, and the bound must say the same.
    """
    row = statistics.quantile(name, values, 0.5)
    failures = np.count_nonzero(np.isnan(values) | np.isposinf(values))
    if 2 * failures == len(values) > 0:
        row[name] = math.inf
    return row


def _of_measures(columns: Mapping[str, Array], names: Collection[str]) -> dict[str, float]:
    """Nothing says what a user's measure would be without a design, so these medians are over the draws with one."""
    row: dict[str, float] = {}
    for name in names:
        values = columns[name][~np.isnan(columns[name])]
        found = statistics.quantile(name, values, 0.5) if len(values) else {}
        ends = ("",) if name.startswith("fully_digital_") else ("", "_low", "_high")
        row |= {name + end: found.get(name + end, math.nan) for end in ends}
    return row


def point_statistics(columns: Mapping[str, Array], measures: Collection[str] = ()) -> dict[str, Any]:
    """Medians over all draws, in which a draw without a design has an infinite bound and power, and no rate."""
    own = [prefix + name for name in measures if name not in (*_MEDIANS, *_RATES) for prefix in ("", "fully_digital_")]
    of_measures = _of_measures(columns, [name for name in own if name in columns])
    columns = {
        name: np.nan_to_num(values) if name.endswith(_RATES) else values
        for name, values in columns.items()
        if name not in own
    }
    row = {"draws": len(columns["feasible"]), **statistics.share("feasible_share", columns["feasible"])}
    for name in (name for name in (*_MEDIANS, *_RATES) if name in columns):
        row |= _median(name, columns[name])
    plain = ("fully_digital", "worst", "trial", "iterations", "outlier")
    row |= {name: _median(name, values)[name] for name, values in columns.items() if name.startswith(plain)}
    for name in filter(columns.__contains__, (f"rmse_{each.swept}" for each in UNKNOWNS)):
        row |= _median(name, columns[name])
        # With too few draws, the interval is that of the median draw's trials.
        if math.isnan(row[f"{name}_low"]) and math.isfinite(row[name]):
            middle = np.argsort(columns[name])[(len(columns[name]) - 1) // 2]
            row |= {name + end: float(columns[name + end][middle]) for end in ("_low", "_high")}
    return row | of_measures
