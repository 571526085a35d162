"""The arrays under which designs are stored, in design.npz and in dataset shards alike."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ispac.formats.variable import Array
from ispac.optimize.result import Result
from ispac.physics.front_ends import analog_phases
from ispac.physics.score import Score
from ispac.physics.system import Design, Draws
from ispac.scenario import Scenario

_OPTIONAL = {"user_positions": "places", "target_elevation": "elevation", "target_velocity": "velocity"}
# What designs, datasets and sweeps store beside the score's figures. A user's measure cannot be stored as one of these.
TAKEN_NAMES = {
    *("channels", "analog", "digital", "probe_covariance", "phases", "multipliers", "scenario", "problem", "history"),
    *("target_angle", "target_range", "target_spread", "target_elevation", "target_velocity", "user_positions"),
    *("fully_digital_bound", "over_fully_digital", "hybrid_bound", "power_dbm", "iterations", "seconds"),
    *("feasible", "feasible_share", "status", "unsure", "unmet", "shortfall", "violations", "doubts"),
    *("method", "start", "refine", "estimator", "tolerance", "restarts", "draw", "row", "split", "shard"),
    *("format_version", "curve", "range", "angle", "elevation", "velocity", "rate"),
}


def design_arrays(draws: Draws, design: Design, score: Score) -> dict[str, Array]:
    tensors = {
        "channels": draws.channels,
        **vars(design),
        "crb": score.crb,
        "sinr": score.sinr,
        "objective": score.objective,
        "sum_rate": score.sum_rate,
        "feasible": score.feasible,
        "target_angle": draws.angle,
        "target_range": draws.distance,
        "min_sinr": draws.min_sinr,
    }
    tensors |= {name: values for name, field in _OPTIONAL.items() if (values := getattr(draws, field)) is not None}
    if draws.scenario.has_region:
        tensors |= {
            "target_spread": draws.spread,
            "mean_rcrb": score.mean_rcrb,
            "worst_rcrb": score.worst_rcrb,
            "worst_sinr": score.worst_sinr,
        }
    tensors |= score.measures
    scenarios = [json.dumps(draws.scenario_of(row).table(), separators=(",", ":")) for row in range(len(draws))]
    return {name: tensor.numpy(force=True) for name, tensor in tensors.items()} | {"scenario": np.array(scenarios)}


def result_arrays(result: Result, method: str) -> dict[str, Array]:
    tensors = {
        "phases": analog_phases(result.design.analog, result.draws.scenario),
        "fully_digital_bound": result.bound,
        "over_fully_digital": result.score.objective / result.bound,
        "hybrid_bound": result.hybrid_bound,
        "unsure": result.unsure,
        "multipliers": result.multipliers,
        "iterations": result.iterations,
        "seconds": result.seconds,
    }
    texts = {"status": list(map(str, result.status)), "start": result.start, "method": [method] * len(result)}
    return (
        design_arrays(result.draws, result.design, result.score)
        | {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
        | {name: np.array(words) for name, words in texts.items()}
    )


def stored_draws(arrays: Mapping[str, Array]) -> Draws:
    """From such arrays, of draws whose scenarios differ only in the target and the SINR targets."""
    given = [torch.from_numpy(arrays[name]) for name in ("channels", "target_angle", "target_range", "min_sinr")]
    scenario = Scenario(**json.loads(arrays["scenario"][0]))
    spread = torch.from_numpy(arrays.get("target_spread", np.zeros((len(given[0]), scenario.dimensions))))
    optional: dict[str, Any] = {
        field: torch.from_numpy(arrays[name]) for name, field in _OPTIONAL.items() if name in arrays
    }
    return Draws(scenario, given[0], given[1], given[2], given[3], spread, **optional)
