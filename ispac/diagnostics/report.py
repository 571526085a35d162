"""Run the checks of the table, and warn of what they find."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable
from pathlib import Path

import numpy as np
from torch import Tensor

from ispac.diagnostics import table
from ispac.diagnostics.channels import Channels
from ispac.diagnostics.check import Check, Facts, Subject, among
from ispac.diagnostics.designs import Outcome, Scored
from ispac.errors import warn
from ispac.files.store import shard_path
from ispac.formats.arrays import ArrayFile
from ispac.formats.variable import Array
from ispac.optimize.result import Result, Status
from ispac.physics.echo import delay_period
from ispac.physics.goals import CAP, further_limits
from ispac.physics.problem import Problem
from ispac.physics.score import constraint_names
from ispac.scenario import Scenario


def report(checks: Iterable[Check[Subject]], subject: Subject) -> list[Facts]:
    """Warn of each fault, and return their facts."""
    found = [(check, facts) for check in checks for facts in check.condition(subject)]
    for check, facts in found:
        warn(check.text(facts))
    return [facts for _, facts in found]


def report_scenarios(scenarios: Collection[Scenario]) -> None:
    """Each kind of fault once, for the first scenario that has it."""
    for check in table.SCENARIO:
        by_kind = defaultdict[object, list[str]](list)
        for scenario in scenarios:
            for place, facts in enumerate(check.condition(scenario)):
                by_kind[facts.get("key", place)].append(check.text(facts))
        for texts in by_kind.values():
            some = f"in {len(texts)} of {len(scenarios)} settings, such as this one: " if len(scenarios) > 1 else ""
            warn(some + texts[0])


def design_flags(scored: Scored) -> Array:
    """(B,): for each draw, one bit for each of the table's checks of DESIGNS that it fails."""
    bits = np.zeros(len(scored.draws), np.int64)
    for bit, check in enumerate(table.DESIGNS):
        for facts in check.condition(scored):
            bits |= facts["draws"].numpy(force=True).astype(np.int64) << bit
    return bits


def report_flags(flags: Array, scenario: Scenario | None = None, known: Collection[Check[Scored]] = ()) -> None:
    """From the ``design_flags`` of all draws of a run. Faults that are ``known`` already are left out."""
    period = f"every {delay_period(scenario):.3g} m" if scenario else "every 150 m · subcarriers / bandwidth_mhz"
    for bit, check in enumerate(table.DESIGNS):
        count = int((flags >> bit & 1).sum())
        if count and check not in known:
            warn(check.text({"among": among(count, len(flags)), "period": period}))


def shard_findings(result: Result, with_violations: bool, unsure: Tensor | None = None) -> dict[str, Array]:
    """What a shard stores for ``report_shards``."""
    findings = {"doubts": design_flags(Scored(result.draws, result.design, result.score, unsure))}
    return findings | ({"violations": result.score.violations.numpy(force=True)} if with_violations else {})


def report_shards(folder: Path, shards: int, task_of: Callable[[int], tuple[str, Problem]]) -> None:
    """The same for a long run, in which each shard has a method and a problem. Older shards store no findings."""
    flags, outcomes = [], defaultdict[Hashable, list[Outcome]](list)
    for shard in range(shards):
        file, (method, problem) = ArrayFile(shard_path(folder, shard)), task_of(shard)
        flags.append(file["doubts"] if "doubts" in file else np.zeros(len(file["status"]), int))
        outcome = Outcome(method, file["status"].tolist(), problem=problem)
        if "violations" in file:
            outcome = outcome._replace(violations=file["violations"])
        outcomes[method, outcome.violations is None, *constraint_names(problem)].append(outcome)
    report_flags(np.concatenate(flags))
    for alike in outcomes.values():
        stored = [each.violations for each in alike if each.violations is not None]
        status = [word for each in alike for word in each.status]
        report(table.OUTCOME, alike[0]._replace(status=status, violations=np.concatenate(stored) if stored else None))


def remedy(result: Result, method: str, refine: bool) -> str:
    """What to try when no draw has a design."""
    channels, scenario = Channels(result.draws), result.draws.scenario
    if channels.hopeless.all():
        return "; ".join(text for check in table.HOPELESS for text in check.findings(channels))
    limits = ["lower min_sinr_db"]
    limits += ["lower min_target_share"] if scenario.min_target_share else []
    for each in further_limits(result.draws.problem):
        limits.append("raise max_rcrb_m" if each.name == CAP else f"loosen the limit on {each.name}")
    proved = result.status.count(Status.INFEASIBLE)
    if proved == len(result):
        power = "user_power_dbm" if scenario.link == "uplink" else "bs_power_dbm"
        return f"not even a fully digital array has one, so {', '.join(limits)}, serve fewer users, or raise {power}"
    others = "none is ruled out"
    if proved:
        others = f"{proved} of the {len(result)} draws are proved infeasible, and for the others none was found"
    if method == "learned":
        return f"{others}, so add --fallback"
    if not refine:
        return f"{others}, so drop --no-refine or change --start"
    if method != "direct":
        return f"{others}, so see the warnings above, or try --method direct"
    return f"{others}, so add rf_chains, or {' or '.join(limits)}"
