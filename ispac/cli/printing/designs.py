"""Designs, their scores, and sweeps over them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ispac.batch import diagonal
from ispac.cli.printing.tables import MOST_ROWS, counts, interval, number, numbers, print_table, shown
from ispac.diagnostics.channels import Channels
from ispac.diagnostics.designs import missed_by
from ispac.optimize.result import Result, Status
from ispac.physics.goals import cap_of, is_papers
from ispac.physics.problem import entries
from ispac.physics.score import Score
from ispac.physics.unknowns import UNKNOWNS, split

FEW_ENTRIES = 4  # of a measure, that are printed one by one


def _bound_columns(score: Score, region: bool) -> list[str]:
    titles = (f"root CRB\n{name}" for name in _unknowns(score.mean_rcrb))
    return [f"{title},\nmean worst" if region else title for title in titles]


def _unknowns(roots: Tensor) -> dict[str, Tensor]:
    parts = split(roots)
    return {each.title: each.factor * parts[each] for each in UNKNOWNS if each in parts}


def _bounds(score: Score, draw: int, region: bool) -> list[str]:
    """Of each target, or over a region."""
    roots = diagonal(score.crb[draw]).sqrt().view(-1, score.mean_rcrb.shape[1])
    roots = torch.stack([score.mean_rcrb[draw], score.worst_rcrb[draw]]) if region else roots
    return [numbers(values.tolist()) for values in _unknowns(roots).values()]


def _user_columns(score: Score) -> tuple[str, str]:
    return (
        ("SINR (dB),\nleast in the band", "mean rate\n(bit/s/Hz)")
        if score.sinr.ndim > 2
        else ("SINR (dB)", "rate (bit/s/Hz)")
    )


def _users(score: Score, draw: int) -> list[str]:
    """With a region, the least in it."""
    least = score.worst_sinr[draw].amin(0) if score.sinr.ndim > 2 else score.worst_sinr[draw]
    return [numbers(values.tolist(), ".2f") for values in (10 * least.log10(), score.rates[draw])]


def explain_missing(result: Result) -> None:
    """Why some draws have no design, while others do."""
    status, hopeless = result.status, Channels(result.draws).hopeless.tolist()
    problem = result.draws.problem
    limits = " and the cap" * bool(cap_of(problem))
    reasons = {
        Status.INFEASIBLE: f"not even a fully digital array can meet the SINR targets{limits} on these channels",
        Status.NOT_FOUND: "no design was found, though none is ruled out",
        Status.FAILED: "every solver failed",
    }
    for kind, reason in reasons.items() if result.feasible.any() else ():
        if rows := [str(draw) for draw in range(len(result)) if status[draw] == kind and not hopeless[draw]]:
            print(f"Draw {', '.join(rows[:MOST_ROWS])}{', …' * (len(rows) > MOST_ROWS)}: {reason}.")
    for draw in [draw for draw in range(len(result)) if status[draw] == Status.NOT_FOUND][:MOST_ROWS]:
        shortfall = result.score[[draw]].shortfall[0]
        missed = [missed_by(name, miss, problem) for name, miss in shortfall.items() if math.isfinite(miss)]
        if missed:
            print(f"The design that was tried for draw {draw} misses the {' and the '.join(missed)}.")


def _measures(score: Score) -> dict[str, list[str]]:
    """Each one's cell for each draw. Of many entries it has the least and the largest."""

    def cell(values: Tensor) -> str:
        if len(values) <= FEW_ENTRIES or values.isnan().any():
            return numbers(values[:FEW_ENTRIES].tolist())
        return f"{number(values.min())} to {number(values.max())}"

    return {name: list(map(cell, entries(values)[:MOST_ROWS])) for name, values in score.measures.items()}


def _achieved(result: Result) -> dict[str, list[str]]:
    """The column that tells how well a built-in goal is met, unless a measure does."""
    score, problem = result.score, result.draws.problem
    columns = {
        "objective": ("objective above\nfully digital bound", ".1%", lambda: score.objective / result.bound - 1),
        "power": ("power (dBm)", ".2f", lambda: 30 + 10 * score.power.log10()),
        "sum_rate": ("sum rate\n(bit/s/Hz)", ".2f", lambda: score.sum_rate),
        "min_rate": ("sum rate\n(bit/s/Hz)", ".2f", lambda: score.sum_rate),
    }
    if result.draws.wishes.problem.objective or not problem.objective or problem.objective.name not in columns:
        return {}
    if problem.minimises_bound and not is_papers(problem):  # the bound ignores the further limits
        return {}
    title, form, figures = columns[problem.objective.name]
    return {title: [number(each if math.isfinite(each) else math.nan, form) for each in figures()[:MOST_ROWS].tolist()]}


def print_result(result: Result) -> None:
    score, status, scenario = result.score, result.status, result.draws.scenario
    figures = _achieved(result) | _measures(score)
    rows = [
        [
            str(draw),
            status[draw],
            *_bounds(score, draw, scenario.has_region),
            *(cells[draw] for cells in figures.values()),
            *_users(score, draw),
        ]
        for draw in shown(len(result))
    ]
    print_table(["draw", "status", *_bound_columns(score, scenario.has_region), *figures, *_user_columns(score)], rows)
    print(f"{counts(Counter(status))} in {float(result.seconds.sum()):.2f} s; starts: {counts(Counter(result.start))}")
    explain_missing(result)
    if (proved := result.hybrid_bound > result.bound).any():
        gap = (result.cost / result.hybrid_bound - 1)[proved]
        print(f"{len(gap)} are proved within {gap.max():.2%} of the best hybrid design (median {gap.median():.2%}).")
    if result.feasible.any() and is_papers(result.draws.problem):
        print("The objective sums CRBs, not their roots: 10% above the bound is about 5% in root CRB.")


def print_score(score: Score) -> None:
    region = score.crb.shape[1] == score.mean_rcrb.shape[1] and bool((score.worst_rcrb > score.mean_rcrb).any())
    problem, measures = score.draws.problem, _measures(score)
    missed = [", ".join(missed_by(*each, problem) for each in shortfall.items()) for shortfall in score.shortfall]
    unmet = ["no design" if score.power[d].isnan() else text or "none" for d, text in enumerate(missed)]
    rows = [
        [
            str(d),
            *(cells[d] for cells in measures.values()),
            *_bounds(score, d, region),
            *_users(score, d),
            number(score.power[d]),
            unmet[d],
        ]
        for d in shown(len(score))
    ]
    print_table(
        ["draw", *measures, *_bound_columns(score, region), *_user_columns(score), "power (W)", "unmet constraints"],
        rows,
    )
    print(f"{int(score.feasible.sum())} of {len(score)} draws meet every constraint")
    for reason in dict.fromkeys(
        why for why, bad in zip(score.unidentifiable, score.objective.isinf(), strict=True) if bad
    ):
        print(f"Unidentifiable: {reason}")


def print_sweep(table: Sequence[Mapping[str, Any]], keys: Sequence[str], measures: Sequence[str]) -> None:
    columns = {name: name for name in measures}
    columns |= {f"rcrb_{each.swept}": f"root CRB\n{each.title}" for each in UNKNOWNS}
    columns |= {
        "fully_digital_rcrb_range_m": "fully digital\nrange (m)",
        "sum_rate": "sum rate\n(bit/s/Hz)",
        **{f"rmse_{each.swept}": f"RMSE\n{each.title}" for each in UNKNOWNS},
    }
    columns = {name: title for name, title in columns.items() if any(name in row for row in table)}
    rows = [
        [
            *(str(row[key]) for key in keys),
            *(interval(row, name, ".4g") for name in columns),
            f"{row['feasible_share']:.0%}",
        ]
        for row in table
    ]
    print_table([*keys, *columns.values(), "feasible"], rows)
    spans = (
        "with [95% intervals]"
        if any("[" in cell for row in rows for cell in row[len(keys) :])
        else "of too few draws for an interval"
    )
    print(f"Medians {spans}. A draw without a design counts as an infinite bound.")
    if measures:
        print("A measure's median is over the draws that have a design.")
