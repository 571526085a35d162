"""The objective of any targets, over a region, a band and a block: Σ tr(Wᵀ·J⁻¹·W) over the region's nodes.

J comes from the ``product_rule`` of each side's Gram matrices, which are linear in those of the design: C on L rows of
the main array, and on the uplink P on L′ rows of the assisting one, for each subcarrier. Tables hold those linear maps.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import coordinates, hermitian
from ispac.optimize.sensing.base import Sensing
from ispac.physics import small
from ispac.physics.echo import product_rule, product_slope
from ispac.physics.fisher import eliminate_gains


def _through(table: Tensor, gram: Tensor) -> Tensor:
    """The Gram matrices (R, R, M, T, S, B) at the nodes, for a ``table`` (G, M, R, R, T, S, ·)."""
    flat, values = table.flatten(2, 5), coordinates(gram).view(len(gram), table.shape[1], -1)
    found = (
        flat[0] @ values.permute(1, 2, 0) if len(table) == 1 else (flat @ values[..., None])[..., 0].permute(1, 2, 0)
    )
    return hermitian(found.view(*table.shape[1:6], -1).movedim(0, 2), (0, 1))


def _back(table: Tensor, by_nodes: Tensor, like: Tensor) -> Tensor:
    """The adjoint: the S with tr(S·gram) = Σ by_nodes·_through(table, gram)."""
    flat, values = table.flatten(2, 5), (by_nodes.real - by_nodes.imag).movedim(2, 0).flatten(1, 4)
    found = (values.mT @ flat[0]).transpose(0, 1) if len(table) == 1 else values.permute(2, 0, 1)[:, :, None] @ flat
    return hermitian(found.reshape(like.shape))


def log_objective(
    gram: Tensor, weights: Tensor, ridge: Tensor, barrier: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """log f (B,) of product Gram matrices (R, R, S, B), the same smoothed, and the factors of −d(that) = Σ by·d(gram).

    f has a kink where some mix of the targets is dark, which a ``barrier`` on their echoes' Gram matrix rounds off.
    """
    targets = len(gram) - len(weights)
    gram.diagonal().add_(ridge[:, None])
    information, along, by_echoes, lit = eliminate_gains(gram, targets)
    inverse, levels = small.inverse(information)
    solved = small.product(inverse, weights)
    value = (solved * weights).sum((0, 1, 2))
    beams = (solved * value.rsqrt()).to(gram.dtype)
    beams = torch.cat([-small.product(along, beams), beams])
    by = small.product(beams.conj(), beams.transpose(0, 1))
    smoothed = value = value.log().where(torch.cat([lit, levels]).amin((0, 1)) > 0, torch.inf)
    if barrier is not None:
        smoothed = value - barrier * (lit / 4).log().mean(1).sum(0)
        by[:targets, :targets] += barrier / gram.shape[2] * by_echoes.transpose(0, 1)
    return value, smoothed, by


@dataclass(frozen=True)
class Composite(Sensing):
    """Tensors with a first axis G have one entry if all draws share them, and else one a draw.

    Users hear the echoes of n targets, from each of S places and moments; S = 0 if they hear none.
    """

    lighting: Tensor  # (G, M, n, ·, ·) on the side that sends: a share is the sum over the band of tr(this·Gram matrix)
    assist_rows: Tensor  # (G, M, L′, N_b) orthonormal
    echo_main: Tensor  # (G, M, S, n, L) β_s·a on the rows, in units of the noise at full probe power and array gain
    echo_assist: Tensor  # (G, M, S, n, L′) b, of unit length, on the assisting array's rows
    echo_rows: Tensor  # (G, M, ·, L) whose Gram matrix is that of ``echo_main``, averaged over S
    main_table: Tensor  # on the downlink it gives the whole product, summed over the band and the block
    other_table: Tensor  # empty on the downlink
    weights: Tensor  # W (G, nU, ·, S)
    ridge: Tensor  # (G,) keeps the objective finite where a state cannot be identified

    def _shared(self) -> set[str]:
        return {name for name, value in vars(self).items() if len(value) == 1} - {"unit", "importance"}

    def heard(self, echo: Tensor) -> Tensor:
        return self.echo_rows

    @property
    def targets(self) -> int:
        return self.lighting.shape[2]

    @property
    def nodes(self) -> int:
        return self.weights.shape[-1]

    def evaluate(self, gram: Tensor, barrier: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """For the downlink's C (B, M, L, L): ``log_objective``, with the S of d(smoothed) = −tr(S·dC)."""
        product = _through(self.main_table, gram)[:, :, 0, 0]
        value, smoothed, by = log_objective(product, self.weights.movedim(0, -1), self.ridge, barrier)
        return value, smoothed, _back(self.main_table, by[:, :, None, None], gram)

    def evaluate_both(self, gram: Tensor, probe: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For the uplink's C and P: log f, and such an S for each."""
        main, other, targets = _through(self.main_table, gram), _through(self.other_table, probe), self.targets
        value, _, by = log_objective(
            product_rule(main, other, targets).sum((2, 3)), self.weights.movedim(0, -1), self.ridge
        )
        by_main, by_other = (product_slope(by[:, :, None, None], side, targets) for side in (other, main))
        return value, _back(self.main_table, by_main, gram), _back(self.other_table, by_other, probe)

    def shares(self, gram: Tensor) -> Tensor:
        """(B, n), from the Gram matrices of the side that sends."""
        return (self.lighting * gram.mT[:, :, None]).real.sum((1, 3, 4))

    def lit(self, prices: Tensor) -> Tensor:
        """The derivative of the shares' sum under ``prices`` (B, n)."""
        return (prices[:, None, :, None, None] * self.lighting).sum(2)
