"""A user's network, as the training module and the model's file see it."""

from typing import Any

from torch import Tensor, nn

from ispac.errors import InputError
from ispac.physics.system import Draws
from ispac.plugins import Plugin


def phases_of(plugin: Plugin, found: Any, draws: Draws) -> Tensor:
    """What a user's start or network returned, as flat phases (B, ·) on the draws' device."""
    phases = plugin.tensor(found, "phases", (len(draws), *draws.scenario.phase_shape))
    return plugin.finite(phases, "phases").to(draws.channels.device).flatten(1)


class OwnNetwork(nn.Module):
    def __init__(self, network: Any) -> None:
        super().__init__()
        self.plugin = network if isinstance(network, Plugin) else Plugin.of("network", network, {})
        if not isinstance(self.plugin.function, nn.Module) or not any(
            weights.requires_grad for weights in self.plugin.function.parameters()
        ):
            raise InputError(f"the network {self.plugin.name} must be a torch.nn.Module with weights to train")
        self.inner = self.plugin.function

    def __reduce__(self) -> tuple[Any, ...]:
        """The plugin can travel to another process, where the network's class may not be known."""
        return OwnNetwork, (self.plugin,)

    def forward(self, draws: Draws) -> Tensor:
        with self.plugin.blamed():
            found = self.inner(draws)
        phases = phases_of(self.plugin, found, draws)
        if self.training and not phases.requires_grad:
            raise self.plugin.refuse("phases without a gradient", "a differentiable function of its weights")
        return phases
