"""``train``: fit the warm-start network to a dataset."""

import hashlib
import logging
import math
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from ispac.diagnostics.system import tell_system
from ispac.errors import InputError, Progress, log_level, require_choice, require_count, require_seed, warn
from ispac.files.dataset import Dataset, has_multipliers, recipe_of, require_papers_labels, tally
from ispac.files.store import START_ANEW, claim
from ispac.formats.output import SUMMARY, PathLike, require_folder, write_summary
from ispac.learn.checkpoints import LAST_FILE, KeepBest, SafeCheckpoints, read_checkpoint
from ispac.learn.data import Batches, LabelData
from ispac.learn.model import (
    MODEL_FILE,
    RANGE_KEYS,
    Model,
    load_model,
    load_weights,
    model_path,
    read_tensors,
    require_learnable,
    write_tensors,
)
from ispac.learn.module import MONITOR, WEIGHTS, Loss, WarmStartModule
from ispac.learn.network import Shape, WarmStartNetwork
from ispac.learn.own import OwnNetwork
from ispac.scenario.keys import Link
from ispac.studies.learning.labels import report_labels
from ispac.studies.learning.resuming import check_resumed
from ispac.studies.running.versions import Versions
from ispac.studies.running.workers import one_thread

LOG_FOLDER = "tensorboard"


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Without Lightning's banners, and its advice that does not apply to this model.

    Lightning takes a Slurm task's number for its rank, and only rank 0 would log. A run is one machine's.
    """
    rank, vars(rank_zero_only)["rank"] = vars(rank_zero_only)["rank"], 0
    with warnings.catch_warnings(), log_level(logging.WARNING, "lightning.pytorch", "lightning.fabric"):
        for advice in (".*does not have many workers", ".*LeafSpec", ".*but not used", ".*ended before the epoch"):
            warnings.filterwarnings("ignore", advice)
        try:
            yield
        finally:
            vars(rank_zero_only)["rank"] = rank


def _print_epochs(done: int, total: int) -> None:
    print(f"{done}/{total} epochs", file=sys.stderr, flush=True)


class _Process(lightning.Callback):
    """Keeps each process to one thread, and reports the epochs."""

    def __init__(self, progress: Progress | None) -> None:
        self.progress = progress

    def __getstate__(self) -> dict[str, Any]:
        """The caller's function cannot travel to a process that Lightning spawns."""
        return {"progress": self.progress and _print_epochs}

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        torch.set_num_threads(1)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.progress and trainer.is_global_zero:
            self.progress(trainer.current_epoch + 1, trainer.max_epochs or 0)


def _hardware(accelerator: str, devices: int | str, strategy: str) -> dict[str, Any]:
    """Lightning's options, kept to devices with double precision and to processes that it spawns from this one."""
    if accelerator == "auto" or (accelerator == "gpu" and torch.cuda.is_available()):
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    if accelerator == "mps" or (accelerator == "gpu" and torch.backends.mps.is_available()):
        raise InputError("Apple's MPS has no float64, which the CRB needs; use --accelerator cpu")
    # Lightning's other strategies run the whole command again for each device, against this run's own lock.
    if strategy.startswith("ddp") and not strategy.startswith(("ddp_spawn", "ddp_fork", "ddp_notebook")):
        strategy = strategy.replace("ddp", "ddp_spawn", 1)
    if strategy == "auto" and str(devices) != "1":
        strategy = "ddp_spawn"
    if not strategy.startswith(("auto", "ddp", "single")):
        raise InputError(f"strategy must be auto or one of Lightning's ddp strategies, not {strategy!r}")
    return {"accelerator": accelerator, "devices": devices, "strategy": strategy}


def _trainer(epochs: int, keeper: KeepBest, progress: Progress | None, **hardware: Any) -> lightning.Trainer:
    try:
        return lightning.Trainer(
            max_epochs=epochs,
            logger=TensorBoardLogger(keeper.folder, LOG_FOLDER, version="", default_hp_metric=False),
            callbacks=[keeper, _Process(progress)],
            # A run is one machine's, so the tasks of a Slurm job around it are not its processes.
            plugins=[SafeCheckpoints(), LightningEnvironment()],
            default_root_dir=keeper.folder,
            gradient_clip_val=0.05,
            log_every_n_steps=1,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            **hardware,
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"Lightning refuses the device options: {error}") from None


def _fit(trainer: lightning.Trainer, module: WarmStartModule, labels: LabelData, checkpoint: Path) -> None:
    """Lightning answers Ctrl-C by exiting and ignoring the next, and SIGTERM by exiting with 0."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, labels, ckpt_path=checkpoint if checkpoint.exists() else None)
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        for process in getattr(trainer.strategy.launcher, "procs", ()):
            process.kill()
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        raise


def _seeded(
    own: OwnNetwork | None, earlier: Path | None, link: Link, first: Model | None, seed: int
) -> WarmStartNetwork | OwnNetwork:
    """The network to train. Ours goes on with the shape that the run in the folder ``earlier`` began with."""
    shape = Shape.newest(link)
    if own is None and earlier is not None and (earlier / LAST_FILE).exists():
        shape = load_model(earlier, link).network.shape
    torch.manual_seed(seed)
    if own is not None:
        return own
    network = WarmStartNetwork(shape)
    if first:
        network.adopt(first.network)
    return network


def train(
    dataset: Dataset | PathLike,
    *,
    out: PathLike,
    epochs: int = 20,
    loss: Loss = "crb",
    batch_size: int = 64,
    learning_rate: float = 3e-3,
    seed: int = 0,
    resume: bool = False,
    accelerator: str = "cpu",
    devices: int | str = 1,
    strategy: str = "auto",
    progress: Progress | None = None,
    init: PathLike | None = None,
    network: torch.nn.Module | None = None,
    overwrite: bool = False,
) -> Path:
    """Train on the train rows, and return the file of the model that validated best. An interrupted call resumes.

    Args:
        dataset: From `generate`.
        out: The folder for the model and the TensorBoard logs.
        epochs: Passes over the train rows.
        loss: "crb" for the bound itself, "label" for likeness to the labels' phases and multipliers, "both", or
            "multipliers" for those alone.
        batch_size: The most rows in a batch.
        learning_rate: Adam's peak rate.
        seed: Of the first weights and the order of the batches.
        resume: Whether to train a finished run on, to more epochs.
        accelerator: Passed to Lightning, as are `devices` and `strategy`.
        init: A model to begin from, or "shipped".
        network: Your own module, `f(draws) -> phases`, in place of ours. It is left with the best epoch's weights.
        overwrite: Whether to replace an earlier run in `out`, and not resume it. Other files there are kept.
    """
    data = dataset if isinstance(dataset, Dataset) else Dataset(dataset)
    require_choice("loss", loss, get_args(Loss))
    require_count("epochs", epochs)
    require_count("batch size", batch_size)
    require_seed(seed)
    if not (math.isfinite(learning_rate) and learning_rate > 0):
        raise InputError(f"the learning rate must be positive, not {learning_rate}")
    folder, recipe = require_folder(out), recipe_of(data)
    require_papers_labels(data, "so train cannot learn from it")
    own = None if network is None else OwnNetwork(network)
    for scenario in recipe.corners():
        if own is None or scenario.goal != "crb":
            require_learnable(scenario, "so it cannot be trained on this dataset")
    if "multipliers" in WEIGHTS[loss] and own is None and not has_multipliers(data):
        lack = f"{data.path} holds no multipliers"
        if loss == "multipliers":
            raise InputError(f"{lack}; generate it again, or choose another --loss")
        warn(f"{lack}, so only its phases count")
    if loss == "multipliers" and own is not None:
        raise InputError("your network gives phases and no multipliers; choose another --loss")
    if resume and overwrite:
        raise InputError("give --resume or --overwrite, not both")
    if (folder / SUMMARY).exists() and not (resume or overwrite):
        raise InputError(f"{folder} already holds results; pass --resume to train on, or {START_ANEW}")
    rows, held_out = (Batches(data, split, batch_size, own is not None) for split in ("train", "validation"))
    labels = LabelData(rows, held_out, seed)
    chosen: dict[str, Any] = {"loss": loss, "batch_size": batch_size, "learning_rate": learning_rate, "seed": seed}
    link = recipe.scenario.link
    source = None if init is None else model_path(None if init == "shipped" else init, link)
    first = load_model(source, link) if source and own is None else None
    if own is not None:
        sizes = repr([(name, tuple(weights.shape)) for name, weights in own.state_dict().items()])
        chosen |= {"network": own.plugin.name, "network_sha256": hashlib.sha256(sizes.encode()).hexdigest()}
        own.inner = load_weights(own.inner, source) if source else own.inner
    settings: dict[str, Any] = {**chosen, "dataset": data.settings}
    settings |= {"init_sha256": hashlib.sha256(source.read_bytes()).hexdigest()} if source else {}
    counts = tally(data)
    training = {**settings, "epochs": epochs} | {name: counts[name] for name in ("label_seconds", "labels_sha256")}
    training |= {"init_seconds": first.invested_seconds} if first else {}

    with _quiet_lightning(), one_thread(), torch.random.fork_rng([]):
        seeded = _seeded(own, None if overwrite else folder, link, first, seed)
        module = WarmStartModule(seeded.train(), loss, learning_rate)
        keeper = KeepBest(folder, {"ranges": {key: recipe.extent(key) for key in RANGE_KEYS}, "training": training})
        trainer = _trainer(epochs, keeper, progress, **_hardware(accelerator, devices, strategy))
        with claim(folder, "training", settings, overwrite, (data, source)):
            tell_system(recipe.scenario, sorted(recipe.varied))
            unsure = report_labels(counts, "train")
            last = folder / LAST_FILE
            done = read_checkpoint(last)["epoch"] + 1 if last.exists() else 0
            # The checkpoint has a network's weights, so its version is that of its class.
            versions = Versions(folder, [replace(own.plugin, function=type(own.inner))] if own is not None else [])
            if done:
                check_resumed(versions, module, held_out, counts["labels_sha256"], keeper.state_key)
            versions.record()
            if resume and not done:
                warn(f"{folder} holds no run to resume, so training starts anew")
            elif resume and done >= epochs:
                warn(f"the run has had {done} epochs already, so --epochs {epochs} adds none")
                training["epochs"] = epochs = done
                trainer.fit_loop.max_epochs = done
            size: dict[str, Any] = {"link": link, "epochs": epochs}
            if isinstance(module.network, WarmStartNetwork):
                size |= {"steps": module.network.shape.steps, "hidden": module.network.shape.hidden}
            if progress:
                progress(min(done, epochs), epochs)
            try:
                _fit(trainer, module, labels, last)
            finally:
                versions.record_own_state()
            state = read_checkpoint(last)["callbacks"][keeper.state_key]
            logger = TensorBoardLogger(folder, LOG_FOLDER, version="", default_hp_metric=False)
            logger.log_hyperparams(chosen | size, {f"best/{MONITOR.split('/')[1]}": state["best"]})
            logger.finalize("success")
            best, content = read_tensors(folder / MODEL_FILE)
            training["train_seconds"] = state["seconds"]
            write_tensors(folder / MODEL_FILE, best, content | {"training": training})
            outcome = {key: state[key] for key in ("best_epoch", "metrics")}
            write_summary(folder, "train", training | size | outcome | unsure)
    if own is not None:
        load_weights(own.inner, folder).eval()
    return folder / MODEL_FILE
