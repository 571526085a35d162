"""Checkpoints as safetensors and JSON, so that resuming runs no code from a file."""

import math
import time
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor

from ispac.errors import InputError
from ispac.learn.model import MODEL_FILE, read_tensors, save_model, write_tensors
from ispac.learn.module import MONITOR

LAST_FILE = "resume.state"  # safetensors too, but not a model


def _pack(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        tensors[name := str(len(tensors))] = value
        return {"tensor": name}
    if isinstance(value, dict):
        return {"items": [[key, _pack(item, tensors)] for key, item in value.items()]}
    return [_pack(item, tensors) for item in value] if isinstance(value, list | tuple) else value


def _unpack(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, dict):
        if "tensor" in value:
            return tensors[value["tensor"]]
        return {key: _unpack(item, tensors) for key, item in value["items"]}
    return [_unpack(item, tensors) for item in value] if isinstance(value, list) else value


def read_checkpoint(path: Path) -> dict[str, Any]:
    tensors, content = read_tensors(path)
    if "checkpoint" not in content:
        raise InputError(f"{path} is not a training checkpoint")
    return dict(_unpack(content["checkpoint"], tensors))


class SafeCheckpoints(CheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        tensors: dict[str, Tensor] = {}
        tree = _pack(checkpoint, tensors)
        write_tensors(Path(path), tensors, {"checkpoint": tree})

    def load_checkpoint(
        self, path: str | Path, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)


class KeepBest(lightning.Callback):
    """After each epoch, writes the model if it validates best so far, and then the checkpoint to resume from."""

    def __init__(self, folder: Path, facts: dict[str, Any]) -> None:
        self.folder, self.facts = folder, facts
        self.state: dict[str, Any] = {"best": math.inf, "best_epoch": 0, "metrics": {}, "seconds": 0.0}
        self.began = 0.0

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = dict(state_dict)

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.began = time.perf_counter()

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        self.state["seconds"] += (time.perf_counter() - self.began) * trainer.world_size
        if metrics[MONITOR] < self.state["best"]:
            self.state |= {"best": metrics[MONITOR], "best_epoch": trainer.current_epoch + 1, "metrics": metrics}
            if trainer.is_global_zero:
                training = self.facts["training"] | {"train_seconds": self.state["seconds"]}
                save_model(self.folder / MODEL_FILE, module.network, self.facts | {"training": training})
        trainer.save_checkpoint(self.folder / LAST_FILE, weights_only=False)
