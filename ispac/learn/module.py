"""The Lightning module around the warm-start network or a user's own, for either link."""

import math
from typing import Literal

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from ispac.errors import warn
from ispac.learn.data import Examples
from ispac.learn.design import whole_design
from ispac.learn.losses import crb_loss, label_loss, multiplier_loss, predicted_objective
from ispac.learn.network import Prediction, WarmStartNetwork
from ispac.learn.own import OwnNetwork, without_gradient
from ispac.plots.beams import beam_plot

Loss = Literal["crb", "label", "multipliers", "both"]
WEIGHTS = {  # under which the parts' gradients are about as long
    "crb": {"crb": 1.0},
    "label": {"label": 1.0, "multipliers": 0.03},
    "multipliers": {"multipliers": 0.1},
    "both": {"crb": 1.0, "label": 0.3, "multipliers": 0.01},
}
MONITOR = "validation/mean_log_ratio"
WARM_UP_STEPS = 30
FAR_WEIGHT = 0.02  # of what a log ratio has above 1, so that a network that is still far off can be seen to improve
PICTURES = 5  # in a whole run
WAKING_STEPS = 5  # A layer behind one that starts at zero has no gradient until a step has changed that one.


class WarmStartModule(lightning.LightningModule):
    def __init__(self, network: WarmStartNetwork | OwnNetwork, loss: Loss, learning_rate: float) -> None:
        super().__init__()
        self.network = network
        self.loss, self.learning_rate = loss, learning_rate
        self.ratios: list[Tensor] = []
        self.has_gradient: dict[str, bool] = {}  # for each of a user's weights, whether it has had any so far
        self.steps, self.gradients_checked = 0, False

    def forward(self, examples: Examples) -> Prediction:
        if isinstance(self.network, OwnNetwork):
            return Prediction(self.network(examples.draws), math.nan * examples.multipliers, None)
        return self.network(examples.system)

    def _loss(self, examples: Examples, prediction: Prediction, stage: str) -> Tensor:
        losses = {
            "crb": crb_loss(examples.system, prediction, examples.objective).mean(),
            "label": label_loss(examples.system, prediction.phases, examples.phases).mean(),
            "multipliers": multiplier_loss(prediction.multipliers, examples.multipliers).mean(),
        }
        named = {f"{stage}/{name}_loss": value for name, value in losses.items()}
        self.log_dict(named, on_step=False, on_epoch=True, batch_size=len(examples), sync_dist=True)
        return torch.stack([weight * losses[name] for name, weight in WEIGHTS[self.loss].items()]).sum()

    def training_step(self, examples: Examples, index: int) -> Tensor:
        return self._loss(examples, self(examples), "train")

    def on_after_backward(self) -> None:
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)
        self.steps += 1
        if isinstance(self.network, OwnNetwork) and not self.gradients_checked:
            for name, weights in self.network.inner.named_parameters():
                if weights.grad is not None:
                    self.has_gradient[name] = self.has_gradient.get(name, False) or bool(weights.grad.any())

    def on_train_epoch_end(self) -> None:
        """Warn once, as soon as it is plain that some of a user's weights do not learn."""
        nothing_learns = not any(self.has_gradient.values())
        if self.gradients_checked or not (nothing_learns or self.steps >= WAKING_STEPS):
            return
        self.gradients_checked = True
        finding = without_gradient(self.has_gradient)
        if finding and isinstance(self.network, OwnNetwork) and self.trainer.is_global_zero:
            warn(f"in the network {self.network.plugin.name}, {finding}")

    def validation_step(self, examples: Examples, index: int) -> None:
        prediction = self(examples)
        self._loss(examples, prediction, "validation")
        self.ratios.append(predicted_objective(examples.system, prediction) / examples.objective)
        every = max(1, (self.trainer.max_epochs or 1) // PICTURES)
        if index == 0 and (self.current_epoch + 1) % every == 0 and isinstance(self.logger, TensorBoardLogger):
            first = [int(self.ratios[-1][: examples.alike].isfinite().long().argmax())]
            draws, system = examples.draws[first], examples.system[first]
            design = whole_design(draws, system, prediction[first])
            if design.probe_covariance.isfinite().all():
                self.logger.experiment.add_figure("beams/learned", beam_plot(draws, design).figure, self.global_step)

    def on_validation_epoch_end(self) -> None:
        ratios, self.ratios = torch.cat(self.ratios), []
        # TensorBoard cannot draw infinity, so an infeasible draw counts as 100 times its label's CRB.
        drawn = ratios.clamp(max=100)
        metrics = {
            "validation/crb_over_label_median": drawn.median(),
            "validation/crb_over_label_p90": drawn.quantile(0.9),
            "validation/feasible_share": ratios.isfinite().double().mean(),
            MONITOR: torch.lerp(ratios.log().clamp(max=1), ratios.log().clamp(max=10), FAR_WEIGHT).mean(),
        }
        self.log_dict(metrics, sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))
        total = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            return min(1, (step + 1) / min(WARM_UP_STEPS, total / 4)) * (0.51 + 0.49 * math.cos(math.pi * step / total))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
