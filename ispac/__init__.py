"""Near-field integrated sensing, positioning and communication.

The names in ``__all__`` are the public interface; docs/library.md describes them. Each is imported on first
use, so ``import ispac`` loads neither torch nor Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ispac.errors import InfeasibleError, InputError, IspacWarning
    from ispac.files.channels import load_channels
    from ispac.files.dataset import Dataset
    from ispac.files.export import export
    from ispac.files.settings import load_scenario
    from ispac.optimize.result import Result
    from ispac.physics.system import Design
    from ispac.scenario import Scenario
    from ispac.studies.demo import demo
    from ispac.studies.design import design
    from ispac.studies.estimate import estimate
    from ispac.studies.evaluate import evaluate
    from ispac.studies.figures import figures
    from ispac.studies.generate import generate
    from ispac.studies.locate import locate
    from ispac.studies.report import plot
    from ispac.studies.score import crb, score
    from ispac.studies.sweep import sweep
    from ispac.studies.train import train

__version__ = "0.2.0"
__all__ = [
    "Dataset", "Design", "InfeasibleError", "InputError", "IspacWarning", "Result", "Scenario",
    "crb", "demo", "design", "estimate", "evaluate", "export", "figures", "generate", "load_channels",
    "load_scenario", "locate", "plot", "score", "sweep", "train",
]  # fmt: skip

_HOMES = {
    **dict.fromkeys(("InfeasibleError", "InputError", "IspacWarning"), "errors"),
    "Dataset": "files.dataset",
    "Design": "physics.system",
    "Result": "optimize.result",
    "Scenario": "scenario",
    "crb": "studies.score",
    "export": "files.export",
    "load_channels": "files.channels",
    "load_scenario": "files.settings",
    "plot": "studies.report",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ispac' has no attribute {name!r}")
    return getattr(import_module(f"ispac.{_HOMES.get(name, f'studies.{name}')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
