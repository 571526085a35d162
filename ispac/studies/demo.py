"""``demo``: the whole chain at a small size."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ispac.errors import InputError, require_seed
from ispac.formats.earlier import recorded_command
from ispac.formats.output import PathLike, require_folder, require_unused, write_summary
from ispac.recipe import Recipe
from ispac.scenario import Scenario
from ispac.studies.designing.design import design
from ispac.studies.learning.evaluate import evaluate
from ispac.studies.learning.generate import generate
from ispac.studies.learning.train import LOG_FOLDER, train
from ispac.studies.locating.locate import locate

ROWS, EPOCHS, TRIALS = 40, 12, 50
# Beams focus in range only well inside the Rayleigh distance, which is 350 m here, and users' beams only if they must.
CLOSE: dict[str, Any] = {
    "main_antennas": 256,
    "spacing_wavelengths": 0.5,
    "origin": "centre",
    "users": 2,
    "scatterers": 0,
    "target_angle_deg": 20,
    "target_range_m": 6,
    "target_wavefront": "spherical",
    "user_wavefront": "spherical",
}
SINR_DB = {"downlink": 45, "uplink": 40}
USERS = [(math.radians(-30), 4), (math.radians(-30), 10)]  # in one direction


def demo(
    *, out: PathLike, seed: int = 0, show: Callable[[str, Any], None] | None = None, overwrite: bool = False
) -> dict[str, Path]:
    """Design both links, locate, generate, train and evaluate. Returns where the plots and logs are.

    ``show`` is told each step's name and result. ``overwrite`` replaces an earlier demo in ``out``, step by step.
    """
    folder, tell = require_folder(out), show or (lambda step, result: None)
    require_seed(seed)
    if not overwrite and folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty; choose another --out, or pass --overwrite")
    require_unused(folder, overwrite)
    earlier = recorded_command(folder)
    if earlier not in (None, "demo"):
        raise InputError(f"{folder} holds the results of `ispac {earlier}`, not a demo; choose another --out")

    def step(name: str) -> dict[str, Any]:
        return {"seed": seed, "out": folder / name, "overwrite": overwrite}

    for link, sinr in SINR_DB.items():
        scenario = Scenario(link=link, min_sinr_db=sinr, min_target_share=0.1, **CLOSE)
        made = design(scenario, positions=USERS, **step(link))
        tell(f"design {link}", made)
    tell("locate uplink", locate(design=made, estimator="joint", trials=2 * TRIALS, **step("locate")))
    unknown = Scenario(target_spread_deg=10, target_spread_m=8)
    tell("design for a region", wide := design(unknown, count=1, **step("region")))
    tell(
        "locate in three frames",
        locate(unknown, design=wide if wide.feasible else None, frames=3, trials=TRIALS, **step("frames")),
    )
    recipe = Recipe(
        Scenario(min_target_share=0.1),
        {"min_sinr_db": [5, 15], "target_angle_deg": [-60, 60], "target_range_m": [10, 30]},
    )
    tell("generate", dataset := generate(recipe, count=ROWS, **step("dataset")))
    tell("train", model := train(dataset, epochs=EPOCHS, batch_size=8, **step("train")))
    tell("evaluate", evaluate(dataset, model, outside=0, **step("evaluate")))
    places = {
        "downlink beams": folder / "downlink" / "beams.png",
        "uplink beams": folder / "uplink" / "beams.png",
        "position estimates": folder / "locate" / "positions.png",
        "CRB over a region": folder / "region" / "region.png",
        "region by frame": folder / "frames" / "frames.png",
        "CRB against time": folder / "evaluate" / "crb-against-time.png",
        "TensorBoard logs": folder / "train" / LOG_FOLDER,
    }
    write_summary(folder, "demo", {"seed": seed, "files": places})
    return places
