"""A user's network, as the training module and the model's file see it."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ispac.errors import Finding, InputError
from ispac.physics.system import Draws
from ispac.plugins import Plugin


def phases_of(plugin: Plugin, found: Any, draws: Draws) -> Tensor:
    """What a user's start or network returned, as flat phases (B, ·) on the draws' device."""
    phases = plugin.tensor(found, "phases", (len(draws), *draws.scenario.phase_shape))
    return plugin.finite(phases, "phases").to(draws.channels.device).flatten(1)


def without_gradient(has_gradient: Mapping[str, bool]) -> Finding | None:
    """Whether some weights have had only a gradient of zero. ``has_gradient`` says so for each, by its name."""
    stuck = [name for name, had in has_gradient.items() if not had]
    if not stuck:
        return None
    which = "all its weights" if len(stuck) == len(has_gradient) else ", ".join(stuck[:4])
    if len(has_gradient) > len(stuck) > 4:
        which += f" and {len(stuck) - 4} more"
    return Finding(
        f"the gradient is zero for {which}, so they never change",
        "steps such as round, sign and argmax pass no gradient, so write x + (step(x) - x).detach(), or set phase_bits "
        "and return unrounded phases",
    )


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
