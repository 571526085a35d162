"""Near-field integrated sensing, positioning and communication.

The names in ``__all__`` are the public interface; docs/reference.md describes them. Each is imported on first
use, so ``import ispac`` loads neither torch nor Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ispac.version import __version__ as __version__

if TYPE_CHECKING:
    from ispac.errors import InfeasibleError, InputError, IspacWarning
    from ispac.files.channels import ChannelFile, load_channels
    from ispac.files.dataset import Dataset
    from ispac.files.export import export
    from ispac.files.positions import load_positions
    from ispac.files.settings import load_scenario
    from ispac.optimize.result import Result
    from ispac.physics.problem import Problem, at_least, at_most
    from ispac.physics.score import Score
    from ispac.physics.system import Design, Draws
    from ispac.positioning.echoes import Echoes
    from ispac.scenario import Scenario
    from ispac.studies.curves.figures import figures
    from ispac.studies.curves.sweep import sweep
    from ispac.studies.curves.tabulate import redraw
    from ispac.studies.demo import demo
    from ispac.studies.designing.blocks import beampattern, loss, response
    from ispac.studies.designing.design import design, draw
    from ispac.studies.designing.report import plot
    from ispac.studies.designing.score import crb, score
    from ispac.studies.learning.evaluate import evaluate
    from ispac.studies.learning.generate import generate
    from ispac.studies.learning.train import train
    from ispac.studies.locating.estimate import estimate
    from ispac.studies.locating.locate import locate, simulate
    from ispac.studies.locating.report import Positions

__all__ = [
    "ChannelFile", "Dataset", "Design", "Draws", "Echoes", "InfeasibleError", "InputError", "IspacWarning",
    "Positions", "Problem", "Result", "Scenario", "Score", "at_least", "at_most", "beampattern", "crb", "demo",
    "design", "draw", "estimate", "evaluate", "export", "figures", "generate", "load_channels", "load_positions",
    "load_scenario", "locate", "loss", "plot", "redraw", "response", "score", "simulate", "sweep", "train",
]  # fmt: skip

_HOMES = {
    **dict.fromkeys(("InfeasibleError", "InputError", "IspacWarning"), "errors"),
    "Dataset": "files.dataset",
    **dict.fromkeys(("Design", "Draws"), "physics.system"),
    **dict.fromkeys(("Problem", "at_least", "at_most"), "physics.problem"),
    "Score": "physics.score",
    "Positions": "studies.locating.report",
    "Echoes": "positioning.echoes",
    **dict.fromkeys(("beampattern", "loss", "response"), "studies.designing.blocks"),
    "draw": "studies.designing.design",
    "simulate": "studies.locating.locate",
    "Result": "optimize.result",
    "Scenario": "scenario",
    "crb": "studies.designing.score",
    "demo": "studies.demo",
    **{name: f"studies.designing.{name}" for name in ("design", "score")},
    **{name: f"studies.locating.{name}" for name in ("locate", "estimate")},
    **{name: f"studies.learning.{name}" for name in ("generate", "train", "evaluate")},
    **{name: f"studies.curves.{name}" for name in ("sweep", "figures")},
    "export": "files.export",
    **dict.fromkeys(("ChannelFile", "load_channels"), "files.channels"),
    "redraw": "studies.curves.tabulate",
    "load_positions": "files.positions",
    "load_scenario": "files.settings",
    "plot": "studies.designing.report",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ispac' has no attribute {name!r}")
    return getattr(import_module(f"ispac.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
