"""Whether a training run may go on: its labels and a user's network must be those that it began with."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

from ispac.errors import tell, warn
from ispac.files.store import OtherVersionError
from ispac.learn.checkpoints import LAST_FILE, read_checkpoint
from ispac.learn.data import Batches
from ispac.learn.losses import crb_loss, label_loss
from ispac.learn.model import MODEL_FILE, load_weights, read_tensors
from ispac.learn.module import WarmStartModule
from ispac.learn.own import OwnNetwork
from ispac.studies.running.replay import Results, Verdict, judge
from ispac.studies.running.versions import Versions

_LOSSES = ("validation/crb_loss", "validation/label_loss")


@contextmanager
def _with_best_weights(own: OwnNetwork, folder: Path) -> Iterator[None]:
    weights = copy.deepcopy(own.state_dict())
    modes = {part: part.training for part in own.modules()}
    try:
        load_weights(own.inner, folder)
        own.eval()
        yield
    finally:
        own.load_state_dict(weights)
        for part, mode in modes.items():
            part.training = mode


@torch.no_grad()
def _validation_losses(module: WarmStartModule, held_out: Batches) -> Results:
    crb, label = [], []
    for index in range(len(held_out)):
        examples = held_out[index]
        prediction = module(examples)
        crb.append(crb_loss(examples.system, prediction, examples.objective))
        label.append(label_loss(examples.system, prediction.phases, examples.phases))
    return {name: _figure(float(torch.cat(each).mean())) for name, each in zip(_LOSSES, (crb, label), strict=True)}


def _figure(loss: float) -> np.ndarray:
    """A positive number, whose relative change is a small loss's absolute change and a large one's relative change."""
    return np.exp(np.arcsinh([loss]))


def check_resumed(
    versions: Versions, module: WarmStartModule, held_out: Batches, labels_sha256: str, state_key: str
) -> None:
    """With the best epoch's weights, a user's network must give that epoch's validation losses again."""
    folder = versions.folder
    training = read_tensors(folder / MODEL_FILE)[1]["training"]
    if training.get("labels_sha256", labels_sha256) != labels_sha256:
        raise OtherVersionError(f"{folder} was trained on other labels than the dataset has now")

    checkpoint = read_checkpoint(folder / LAST_FILE)
    state = checkpoint["callbacks"][state_key]
    reused = f"Reused the {checkpoint['epoch'] + 1} epochs that {folder} held; --overwrite trains anew"
    own = module.network
    if not isinstance(own, OwnNetwork):
        tell(reused)
        return

    title = own.plugin.title
    if training["train_seconds"] > state["seconds"]:  # it stopped between writing the model and the checkpoint
        if versions.edits(own.plugin):
            raise versions.refusal([own.plugin], "it cannot be compared with the last epoch")
        warn(f"{reused}. It could not be checked whether {title} has changed since")
        return

    stored = {name: _figure(state["metrics"][name]) for name in _LOSSES}
    with _with_best_weights(own, folder):
        verdict = judge(stored, _validation_losses(module, held_out), lambda: _validation_losses(module, held_out))
    if verdict is Verdict.CHANGED or (verdict is Verdict.RANDOM and versions.edits(own.plugin)):
        raise versions.refusal([own.plugin], "with the stored weights, it gives other validation losses")
    if verdict is Verdict.RANDOM:
        warn(f"{reused}. Since {title} is random, it could be checked only roughly whether it has changed")
    else:
        tell(f"{reused}. With the stored weights, {title} validates as it did; its training mode was not checked")
