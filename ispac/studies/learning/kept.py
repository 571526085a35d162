"""The finished runs of an evaluation, from which a stopped one resumes."""

import hashlib
import shutil
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from ispac.batch import indices
from ispac.errors import IspacWarning, tell
from ispac.files.dataset import Labelled
from ispac.formats.arrays import ArrayFile
from ispac.formats.earlier import UNFINISHED
from ispac.formats.output import write_arrays
from ispac.studies.designing.solve import Solver
from ispac.studies.learning.race import Curves, race
from ispac.studies.running.replay import SAME, difference

RESERVED: dict[str, str] = {}  # a part of each digest, without which the runs that earlier releases kept are not found


def _digest(*values: Any) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


class KeptRuns:
    """A run is one start's on one batch of rows, in one repeat.

    They are no results yet, so those of a user's function that has changed, or that is random, are simply made again.
    """

    def __init__(
        self, out: Path, settings: tuple[Any, ...], solvers: Mapping[str, Solver], seed: int, library_sha256: str
    ) -> None:
        self.root = out / UNFINISHED
        self.solvers = solvers
        self.seed = seed
        self.reused = Counter[str]()
        self.own = []  # the starts in whose runs a user's function has a part
        self.folders = {}
        shared = self.root / _digest(*settings)
        for name, solver in solvers.items():
            fingerprints = [plugin.fingerprint() for plugin in (solver.method, solver.start) if plugin.is_users]
            self.folders[name] = shared
            if fingerprints:
                self.own.append(name)
            if fingerprints or name == "nearest-label":
                self.folders[name] = shared / _digest(name, fingerprints, library_sha256)

    def _path(self, rows: Labelled, run: str) -> Path:
        """``run`` is the number of the repeat, and then the name of the start."""
        return self.folders[run.partition(" ")[2]] / f"{_digest(run, rows.row.tolist(), RESERVED)}.npz"

    def _repeats_itself(self, name: str, batches: Iterable[Labelled]) -> bool:
        """Whether the start gives its kept results again, on the first batch of each scenario."""
        checked = set()
        for batch in batches:
            rows = batch[indices(~batch.bound.isnan())]
            path = self._path(rows, f"0 {name}")
            if rows.draws.scenario in checked or not path.exists():
                continue
            checked.add(rows.draws.scenario)
            with warnings.catch_warnings(action="ignore", category=IspacWarning):
                fresh = race(rows.draws, self.solvers[name], self.seed, scored=False).objective.numpy()
            ends = [0, -1]  # the start after one digital solve, and the method's result
            if difference({"objective": ArrayFile(path)["objective"][:, ends]}, {"objective": fresh[:, ends]}) > SAME:
                return False
        return bool(checked)

    def check(self, batches: Callable[[], Iterable[Labelled]]) -> None:
        for name in self.own:
            if self.folders[name].exists() and not self._repeats_itself(name, batches()):
                shutil.rmtree(self.folders[name])
                tell(f"The kept runs from {name} are made anew, since your code has changed or is random")

    def curves(self, rows: Labelled, run: str, make: Callable[[], Curves]) -> Curves:
        path = self._path(rows, run)
        if path.exists():
            self.reused[run.partition(" ")[2]] += 1
            file = ArrayFile(path)
            return Curves(*(torch.from_numpy(file[field]) for field in Curves.__annotations__))
        curves = make()
        path.parent.mkdir(parents=True, exist_ok=True)
        write_arrays(path, {field: values.numpy() for field, values in vars(curves).items()})
        return curves

    def finish(self) -> None:
        """Say what was reused, and delete the runs, which the evaluation's files now hold."""
        if self.reused:
            checked = [name for name in self.reused if name in self.own]
            verdict = "They were not checked"
            if checked:
                verdict = (
                    f"Run again on one batch of each scenario, {' and '.join(checked)} gave the same results; "
                    "the others were not checked"
                )
            tell(f"Reused {self.reused.total()} timed runs of a stopped evaluation in {self.root.parent}. {verdict}")
        for folder in self.root.glob("[0-9a-f]" * 16):
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):  # it is not there, or it holds a user's file
            self.root.rmdir()
