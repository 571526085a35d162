"""A trained network with what is known of its training, and its safetensors file."""

import json
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from ispac.errors import InputError, require_count
from ispac.formats.output import WEIGHTS_VERSION, PathLike, require_format, write_bytes
from ispac.formats.text import require_file
from ispac.learn.network import Prediction, Shape, WarmStartNetwork
from ispac.learn.own import OwnNetwork
from ispac.optimize.chunks import working_chunks
from ispac.optimize.starts import sensing_phases
from ispac.optimize.system import ReducedSystem
from ispac.scenario import Scenario
from ispac.scenario.keys import Link

MODEL_FILE = "model.safetensors"
REGION_KEYS = ("target_spread_deg", "target_spread_m")  # which format 1 does not record
SHAPE_KEYS = ("main_rows", "main_positions_m", "target_elevation_deg", "target_velocity_mps", "subcarriers")
RANGE_KEYS = (
    *REGION_KEYS,
    *("min_sinr_db", "target_angle_deg", "target_range_m", "users", "main_antennas", "rf_chains"),
    *("min_target_share", "aperture_m", "carrier_ghz", "bs_power_dbm", "user_power_dbm", "noise_dbm"),
)


@dataclass(frozen=True)
class Model:
    network: WarmStartNetwork
    ranges: dict[str, Any]  # lowest and highest trained value of each of RANGE_KEYS
    training: dict[str, Any]  # settings, and the seconds that labels and training took

    @torch.no_grad()
    def predict(self, system: ReducedSystem) -> Prediction:
        network = self.network.to(system.rows.device)
        found = Prediction.join([network(system[part]) for part in working_chunks(system)])
        if found.phases.isfinite().all():
            return found
        return replace(found, phases=torch.where(found.phases.isfinite(), found.phases, sensing_phases(system)))

    def untrained(self) -> "Model":
        """The same arithmetic, with every control at its first value."""
        with torch.random.fork_rng([]):
            return replace(self, network=WarmStartNetwork(self.network.shape))

    @property
    def is_whole(self) -> bool:
        """Whether it gives a whole design. An uplink's digital part follows from the phases."""
        return self.network.shape.link == "uplink" or bool(self.network.shape.digital_steps)

    @property
    def invested_seconds(self) -> float:
        """In labels and training, also of a model that this one began from."""
        spent = (self.training.get(name, math.nan) for name in ("label_seconds", "train_seconds"))
        return float(sum(spent) + self.training.get("init_seconds", 0))

    def outside(self, scenario: Scenario) -> list[str]:
        """The settings that training did not cover."""
        found = []
        for key, (low, high) in self.ranges.items():
            values = np.ravel(getattr(scenario, key))
            if ((values < low) | (values > high)).any():
                trained = f"{low:g}" if low == high else f"{low:g} to {high:g}"
                found.append(f"{key} = {getattr(scenario, key)} (trained on {trained})")
        unseen = (key for key in SHAPE_KEYS if key in scenario.table() and key not in str(self.training.get("dataset")))
        return found + [f"{key} (trained without it)" for key in unseen]


def unlearnable(scenario: Scenario) -> list[str]:
    """The keys that the network cannot take."""
    beyond = {"several targets": scenario.targets > 1, 'connection = "full"': scenario.connection == "full"}
    beyond[f'goal = "{scenario.goal}"'] = scenario.goal != "crb"
    return [name for name, used in beyond.items() if used]


def require_learnable(scenario: Scenario, advice: str = "use another --start") -> None:
    if keys := unlearnable(scenario):
        raise InputError(f"the network does not take {' or '.join(keys)}; {advice}")


def write_tensors(path: Path, tensors: dict[str, Tensor], content: dict[str, Any]) -> None:
    """safetensors has no complex128, so a user's complex weights get a last axis of two."""
    paired = [name for name, tensor in tensors.items() if tensor.is_complex()]
    note = json.dumps({"format_version": WEIGHTS_VERSION, **content, **({"complex": paired} if paired else {})})
    owned = {name: tensor.detach().cpu().resolve_conj().contiguous().clone() for name, tensor in tensors.items()}
    owned |= {name: torch.view_as_real(owned[name]) for name in paired}
    write_bytes(path, safetensors.torch.save(owned, {"ispac": note}))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    require_file(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            content = dict(json.loads((file.metadata() or {})["ispac"]))
            require_format(content.get("format_version"), path, WEIGHTS_VERSION)
            # Copies, since Windows refuses to replace a file that a tensor still maps.
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
            return tensors | {
                name: torch.view_as_complex(tensors[name]) for name in content.get("complex", ())
            }, content
    except safetensors.SafetensorError as error:
        raise InputError(
            f"{path} is truncated, or not a safetensors file ({error}); pickled checkpoints are never loaded"
        ) from None
    except (KeyError, TypeError, json.JSONDecodeError):
        raise InputError(f"{path} was not written by `ispac train`") from None


def save_model(path: Path, network: WarmStartNetwork | OwnNetwork, facts: dict[str, Any]) -> None:
    """``facts`` are the ranges and the training of a ``Model``. A user's weights keep their own names."""
    if isinstance(network, OwnNetwork):
        write_tensors(path, network.inner.state_dict(), {"own_network": network.plugin.name, **facts})
    else:
        write_tensors(path, network.state_dict(), {"network": asdict(network.shape), **facts})


def load_weights(network: torch.nn.Module, path: PathLike) -> torch.nn.Module:
    """Into a user's ``network``, from the file or folder of its training."""
    tensors, content = read_tensors(file := Path(path) / MODEL_FILE if Path(path).is_dir() else Path(path))
    if "own_network" not in content:
        raise InputError(f"{file} holds ispac's own network, so it does not go with --network")
    try:
        network.load_state_dict(tensors)
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(
            f"{file} was trained as {content['own_network']}, and does not fit this network: {reason}"
        ) from None
    return network


def shipped_path(link: Link) -> Path:
    """In a wheel the weights lie inside the package, and in a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return folder / f"{link}.safetensors"


def model_path(path: PathLike | None, link: Link) -> Path:
    file = shipped_path(link) if path is None else Path(path)
    return file / MODEL_FILE if file.is_dir() else file


def load_model(path: PathLike | None, link: Link) -> Model:
    """The model for ``link`` in a file or a training folder; without ``path``, the shipped one."""
    file = model_path(path, link)
    tensors, content = read_tensors(file)
    if "own_network" in content:
        raise InputError(
            f"{file} holds the weights of your network {content['own_network']}, but not its code; name that with "
            "--network FILE.py:NAME, or in Python pass the network itself as a start"
        )
    try:
        shape, newest = Shape(**content["network"]), Shape.newest(link)
        if shape.link != link:
            raise InputError(f"{file} is a model for the {shape.link}, but the link here is {link}")
        for name, most in (("steps", 1000), ("inputs", newest.inputs), ("outputs", newest.outputs)):
            require_count(f"{name} in {file}", getattr(shape, name), 1, most)
        require_count(f"crowded_steps in {file}", shape.crowded_steps or 1, 1, 1000)
        require_count(f"digital_steps in {file}", shape.digital_steps, 0, 1000 * (link == "downlink"))
        with torch.device("meta"):
            network = WarmStartNetwork(shape)
        network.load_state_dict({name: tensor.float() for name, tensor in tensors.items()}, assign=True)
        trained = dict.fromkeys(REGION_KEYS, (0, 0)) | content["ranges"]
        ranges = {key: (float(trained[key][0]), float(trained[key][1])) for key in RANGE_KEYS}
        model = Model(network.eval(), ranges, dict(content["training"]))
    except (KeyError, IndexError, TypeError, RuntimeError) as error:
        raise InputError(f"{file} does not fit the warm-start network: {' '.join(str(error).split())[:200]}") from None
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"{file} holds NaN weights")
    return model
