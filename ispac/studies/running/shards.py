"""Fill a folder with a long run's shards. Those that it already holds are reused, if they pass a check.

The check runs the user's functions again on stored draws:

1. At each place, such as a point of a sweep, it runs the first few draws of one shard.
2. If those differ, it runs that whole shard, since a function's results may depend on its batch.
3. If that differs too, further runs tell a random function from a changed one.

A function that is seen to be edited must instead repeat every stored draw, since an edit may matter to only a few.
"""

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ispac.errors import InputError, Progress, tell, warn
from ispac.files.store import RANDOM_STATE, read_shard, shard_path
from ispac.formats.output import write_arrays
from ispac.plugins import Plugin
from ispac.studies.running.replay import (
    ALIKE_RUNS,
    ROUNDING,
    SAME,
    Results,
    Verdict,
    difference,
    judge,
    random_state,
    random_state_of,
)
from ispac.studies.running.versions import Versions
from ispac.studies.running.workers import Job, Workers, one_thread

SAMPLED_SHARE = 0.25  # of a shard's draws, so that resuming saves most of the work even with one shard to a place


@dataclass(frozen=True)
class Plan:
    """A run's work. Each of these functions takes the number of a shard.

    Attributes:
        shards: How many there are.
        rows: The draws of a shard.
        job: The work for a shard's rows, or for the first few of them.
        plugins: All the callables that a shard's results depend on.
        place: Words for a shard's settings. At least one shard of each place is checked.
    """

    shards: int
    rows: Callable[[int], range]
    job: Callable[[int, range], Job]
    plugins: Callable[[int], Sequence[Plugin]] = lambda shard: ()
    place: Callable[[int], str] = lambda shard: ""

    def users_plugins(self, shard: int) -> list[Plugin]:
        return [plugin for plugin in self.plugins(shard) if plugin.is_users]


def _recorded(job: Job) -> Results:
    """With the state that the global random generators had, if the job drew from them."""
    before = random_state()
    results = job()
    return results if random_state() == before else {**results, RANDOM_STATE: np.array(before)}


def _replayed(job: Job, state: str) -> Results:
    with random_state_of(state):
        return job()


def _or_nothing(job: Job) -> Results:
    """A function need not take a batch of another size than it had."""
    try:
        return job()
    except InputError:
        return {}


class _Check:
    """Of the ``stored`` shards that a user's functions had a part in."""

    def __init__(self, folder: Path, plan: Plan, stored: list[int], versions: Versions, workers: Workers) -> None:
        self.folder, self.plan, self.versions, self.workers = folder, plan, versions, workers
        self.stored = [shard for shard in stored if plan.users_plugins(shard)]
        self.passed: dict[int, tuple[Verdict, int]] = {}  # by shard, with the number of draws that were run again

    def _is_edited(self, shard: int) -> bool:
        return any(self.versions.edits(plugin) for plugin in self.plan.users_plugins(shard))

    def _titles(self, shards: Sequence[int]) -> str:
        return " and ".join(dict.fromkeys(each.title for shard in shards for each in self.plan.users_plugins(shard)))

    def _sample(self, shards: list[int]) -> list[int]:
        """The first, the last, and one of each place. The places take turns in which, so that more draws are seen."""
        if self.versions.is_of_earlier_release:
            return shards
        by_place: dict[str, list[int]] = {}
        for shard in shards:
            by_place.setdefault(self.plan.place(shard), []).append(shard)
        chosen = [own[turn % len(own)] for turn, own in enumerate(by_place.values())]
        return sorted({*shards[:1], *chosen, *shards[-1:]})

    def _rows(self, shard: int, whole: bool) -> range:
        rows = self.plan.rows(shard)
        return rows if whole else rows[: math.ceil(SAMPLED_SHARE * len(rows))]

    def _job(self, shard: int, whole: bool) -> Job:
        state = read_shard(self.folder, shard, (RANDOM_STATE,)).get(RANDOM_STATE)
        job = self.plan.job(shard, self._rows(shard, whole))
        return job if state is None else partial(_replayed, job, str(state))

    def _first_job(self, shard: int, whole: bool) -> Job:
        job = self._job(shard, whole)
        return job if whole else partial(_or_nothing, job)

    def _verdict(self, shard: int, fresh: Results, whole: bool) -> Verdict:
        def run_again() -> Results:
            """In this process. A worker gets a new copy of a function's own generator, and would repeat itself."""
            with one_thread():
                return self._job(shard, whole)()

        if not fresh:
            return Verdict.CHANGED
        stored = read_shard(self.folder, shard)
        if self._is_edited(shard):
            return Verdict.SAME if difference(stored, fresh) <= SAME else Verdict.CHANGED
        # A few draws cannot condemn a function, so there two runs that agree are enough to go on to the whole shard.
        return judge(stored, fresh, run_again, ALIKE_RUNS if whole else 2)

    def _failing(self, shards: list[int], whole: bool) -> Generator[int, None, None]:
        with closing(self.workers.run(partial(self._first_job, whole=whole), shards)) as results:
            for shard, fresh in results:
                verdict = self._verdict(shard, fresh, whole)
                if verdict is Verdict.CHANGED or (verdict is Verdict.ROUNDED and not whole):
                    yield shard
                else:
                    self.passed[shard] = verdict, len(self._rows(shard, whole))

    def run(self) -> None:
        edited = [shard for shard in self.stored if self._is_edited(shard)]
        if edited:
            tell(f"Since {self._titles(edited)} may have been edited, all stored draws are run again to compare")
        others = [shard for shard in self.stored if not self._is_edited(shard)]
        doubtful = list(self._failing(self._sample(others), whole=False))
        with closing(self._failing(sorted(doubtful + edited), whole=True)) as failing:
            for shard in failing:
                place = self.plan.place(shard)
                evidence = f"run again on stored draws{f' at {place}' if place else ''}, it gives other results"
                raise self.versions.refusal(self.plan.users_plugins(shard), evidence)

    def _with(self, verdict: Verdict) -> list[int]:
        return [shard for shard, (own, _) in self.passed.items() if own is verdict]

    def report(self) -> None:
        checked = sum(draws for _, draws in self.passed.values())
        total = sum(len(self.plan.rows(shard)) for shard in self.stored)
        random, rounded = self._with(Verdict.RANDOM), self._with(Verdict.ROUNDED)
        outcome = "results that fit the stored ones" if random or rounded else "the same results"
        unchecked = f"; the other {total - checked} were not checked" if checked < total else ""
        tell(f"Run again on {checked} of {total} stored draws, {self._titles(self.stored)} gave {outcome}{unchecked}")
        if random:
            warn(
                f"{self._titles(random)} is random, so its reused results could be checked only roughly. If you have "
                "changed anything that it uses, pass --overwrite. A function that takes all its random numbers from "
                "the keyword `seed` is checked exactly"
            )
        if rounded:
            warn(
                f"{self._titles(rounded)} now differs from its reused results, though by under {ROUNDING:.2%}, as "
                "another machine's rounding would. If you have changed anything that it uses, pass --overwrite"
            )


def _is_whole(folder: Path, index: int) -> bool:
    path = shard_path(folder, index)
    if not path.exists():
        return False
    try:
        read_shard(folder, index)
        read_shard(folder, index, (RANDOM_STATE,))
    except InputError as error:
        path.replace(path.with_suffix(".damaged"))
        warn(f"{error}; it is kept as {path.stem}.damaged and made again")
        return False
    return True


def _reuse(folder: Path, plan: Plan, stored: list[int], versions: Versions, workers: Workers) -> None:
    """Check the ``stored`` shards, and say what is reused."""
    check = _Check(folder, plan, stored, versions, workers)
    check.run()
    tell(f"Reused {len(stored)} of {plan.shards} shards that {versions.folder} held; --overwrite makes all anew")
    if check.stored:
        check.report()
    if len(check.stored) < len(stored):
        origin = ", though an earlier release began this run" if versions.is_of_earlier_release else ""
        tell(f"The stored results of ispac's own methods were not checked{origin}")


def fill_shards(run: Path, folder: Path, plan: Plan, workers: Workers, progress: Progress | None) -> int:
    """Make the shards that are missing or damaged in ``folder``, and return how many that was.

    ``run`` is the claimed folder, which has the manifest.
    """

    def task(shard: int) -> Job:
        job = plan.job(shard, plan.rows(shard))
        return partial(_recorded, job) if plan.users_plugins(shard) else job

    folder.mkdir(exist_ok=True)
    versions = Versions(run, (plugin for shard in range(plan.shards) for plugin in plan.users_plugins(shard)))
    stored = [shard for shard in range(plan.shards) if _is_whole(folder, shard)]
    missing = sorted(set(range(plan.shards)) - set(stored))
    if stored:
        _reuse(folder, plan, stored, versions, workers)
    versions.record()

    report = progress or (lambda done, total: None)
    try:
        report(len(stored), plan.shards)
        for made, (shard, arrays) in enumerate(workers.run(task, missing), 1):
            write_arrays(shard_path(folder, shard), {**arrays, "shard": shard})
            if made == 1:  # in case the run is killed
                versions.record_own_state()
            report(len(stored) + made, plan.shards)
    finally:
        with suppress(OSError):  # which must not hide why the run ended
            versions.record_own_state()
    if versions.changed_files:  # one that the user edited during the run may have left two versions in it
        _Check(folder, plan, list(range(plan.shards)), versions, workers).run()
    return len(missing)
