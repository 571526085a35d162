"""Whether a user's function still gives what was stored: run it again on the same case, and compare."""

import json
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from itertools import combinations

import numpy as np
import torch

from ispac.formats.variable import Array

Results = Mapping[str, Array]  # arrays by name, whose first axis is the draw

SAME = 1e-7  # a relative difference that the order of the sums in another batch explains
ROUNDING = 1e-4  # one that another processor explains, through single precision or an optimiser's iterations
# A random function is run until its stored result is no outlier. These values favour the unchanged function: with
# Gaussian or long-tailed results it fails at most once in a thousand times, and a change shows from about 15 standard
# deviations on.
MOST_RUNS = 12
OUTLIER_SPREADS = 3.0
ALIKE_RUNS = 4  # that must agree before a function counts as not random, since a random choice may repeat itself
# Arrays that time a run, or that ispac derives by rules of its own, which a later release may refine.
_NOT_COMPARED = (
    "seconds",
    "doubts",
    "violations",
    "unsure",
    "iterations",
    "multipliers",
    "hybrid_bound",
    "worst_",
    "format_",
)


class Verdict(Enum):
    SAME = auto()
    ROUNDED = auto()  # it differs by no more than ROUNDING
    RANDOM = auto()  # it differs from run to run, and the stored result fits among the new ones
    CHANGED = auto()


def _distances(one: Results, other: Results) -> Array:
    """(arrays, draws), for the first draws of the numeric arrays that both have.

    The distance of x and y is log(1 + ‖x − y‖ / min(‖x‖, ‖y‖)). That is the relative difference where it is small, and
    |log(x / y)| for positive numbers, which tames a bound's long tail. A number is infinitely far from NaN.
    """
    distances = []
    for name in sorted(one.keys() & other.keys()):
        is_figure = one[name].ndim > 0 and one[name].dtype.kind in "biufc"
        if not is_figure or name.startswith(_NOT_COMPARED) or "fully_digital" in name:
            continue
        draws = min(len(one[name]), len(other[name]))
        x, y = (each[name][:draws].astype(complex).reshape(draws, -1) for each in (one, other))
        if x.shape != y.shape:
            distances.append(np.full(draws, np.inf))
            continue
        equal = (x == y) | (np.isnan(x) & np.isnan(y))
        with np.errstate(all="ignore"):
            gap = np.linalg.norm(np.where(equal, 0, x - y), axis=1)
            sizes = [np.linalg.norm(np.where(np.isfinite(each), each, 0), axis=1) for each in (x, y)]
            distance = np.log1p(gap / np.minimum(*sizes))
        distances.append(np.where(equal.all(1), 0, np.where(np.isnan(distance), np.inf, distance)))
    return np.stack(distances)


def difference(one: Results, other: Results) -> float:
    """The largest relative difference of any figure in any draw."""
    return float(_distances(one, other).max())


def _is_outlier(stored: Results, runs: Sequence[Results]) -> bool:
    """Whether in most draws a stored figure is much farther from every run's than those are from each other."""
    in_both = [{name: run[name] for name in stored.keys() & run.keys()} for run in runs]
    spread = np.max([_distances(one, other) for one, other in combinations(in_both, 2)], axis=0)
    nearest = np.min([_distances(stored, run) for run in in_both], axis=0)
    is_far = nearest > OUTLIER_SPREADS * spread + ROUNDING
    return bool((is_far.mean(axis=1) > 0.5).any())


def judge(stored: Results, fresh: Results, run_again: Callable[[], Results], alike_runs: int = ALIKE_RUNS) -> Verdict:
    """``fresh`` is one new result for the stored case, or for its first draws. ``run_again`` makes another."""
    if difference(stored, fresh) <= SAME:
        return Verdict.SAME
    if difference(stored, fresh) <= ROUNDING:
        return Verdict.ROUNDED

    runs = [fresh]
    while len(runs) < MOST_RUNS:
        runs.append(run_again())
        is_random = any(difference(fresh, run) > SAME for run in runs[1:])
        if is_random and not _is_outlier(stored, runs):
            return Verdict.RANDOM
        if not is_random and len(runs) >= alike_runs:
            break
    return Verdict.CHANGED


def random_state() -> str:
    """Of the global generators of torch, NumPy and Python, as JSON."""
    numpy_state = np.random.get_state(legacy=False)
    states = torch.get_rng_state().numpy().tobytes().hex(), numpy_state, random.getstate()
    return json.dumps(states, default=np.ndarray.tolist)


def _set_random_state(text: str) -> None:
    torch_state, numpy_state, (version, python_state, spare_gaussian) = json.loads(text)
    torch.set_rng_state(torch.tensor(list(bytes.fromhex(torch_state)), dtype=torch.uint8))
    np.random.set_state(numpy_state)
    random.setstate((version, tuple(python_state), spare_gaussian))


@contextmanager
def random_state_of(text: str) -> Iterator[None]:
    """A function that draws from the global generators then repeats itself exactly."""
    before = random_state()
    try:
        _set_random_state(text)
        yield
    finally:
        _set_random_state(before)
