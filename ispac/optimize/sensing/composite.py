"""The objective of any targets, over a region, a band and a block: Σ tr(Wᵀ·J⁻¹·W) over the region's nodes.

J comes from the ``product_rule`` of each side's Gram matrices, which are linear in those of the design: C on L rows of
the main array, and on the uplink P on L′ rows of the assisting one, for each subcarrier. Tables hold those linear maps.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import squared_norm
from ispac.numerics import small
from ispac.optimize.sensing.base import Sensing, WeightedCrb
from ispac.physics.echo import product_rule
from ispac.physics.patterns import echo_snr_of
from ispac.physics.spans import back, through


@dataclass(frozen=True)
class Composite(Sensing):
    """Tensors with a first axis G have one entry if all draws share them, and else one a draw.

    Users hear the echoes of n targets, from each of S places and moments; S = 0 if they hear none.
    """

    assist_rows: Tensor  # (G, M, L′, N_b) orthonormal
    echo_main: Tensor  # (G, M, S, n, L) β_s·a on the rows, in units of the noise at full probe power and array gain
    echo_assist: Tensor  # (G, M, S, n, L′) b, of unit length, on the assisting array's rows
    echo_rows: Tensor  # (G, M, ·, L) whose Gram matrix is about that of ``echo_main``, averaged over S
    main_table: Tensor  # on the downlink it gives the whole product, summed over the band and the block
    other_table: Tensor  # empty on the downlink
    weights: Tensor  # W (G, nU, ·, S)
    ridge: Tensor  # (G,) keeps the objective finite where a state cannot be identified
    unmix: Tensor  # (G, nU, nU, S) with which the CRB is unmix·J⁻¹·unmixᵀ
    node_weights: Tensor  # (G, S)
    # The ``echo_sides`` on the rows, under the full budget, at places of their own. Few problems need any.
    snr_main: Tensor  # (G, M, T, ·, n, L)
    snr_other: Tensor  # (G, M, T, ·, n, L′), or on the downlink N_b

    def _shared(self) -> set[str]:
        return {name for name, value in vars(self).items() if len(value) == 1} - {"unit", "importance"}

    def mean_echo(self, echo: Tensor) -> Tensor:
        return self.echo_rows

    @property
    def unknowns(self) -> int:
        return self.weights.shape[1]

    @property
    def nodes(self) -> int:
        return self.weights.shape[-1]

    def crb(self, gram: Tensor, probe: Tensor | None = None) -> WeightedCrb:
        product = through(self.main_table, gram)
        if probe is not None:
            product = product_rule(product, through(self.other_table, probe), self.targets)
        return WeightedCrb(product.sum((2, 3)), self.weights.movedim(0, -1), self.ridge)

    def bounds(self, crb: WeightedCrb) -> Tensor:
        """The whole CRB (B, S, nU, nU) at each node, in SI units."""
        unmix = self.unmix.movedim(0, -1)
        bounds = small.back(small.product(small.product(unmix, crb.inverse), unmix.transpose(0, 1))).transpose(0, 1)
        return bounds.where(crb.value.isfinite().view(-1, 1, 1, 1), torch.inf)

    def echo_snrs(self, gram: Tensor, probe: Tensor | None = None) -> Tensor:
        """(B, ·, n) for the same arguments as ``crb``."""

        def gains(rows: Tensor, gram: Tensor) -> Tensor:
            flat = rows.flatten(2, 4)
            return torch.linalg.vecdot(flat, flat @ gram).real.unflatten(2, rows.shape[2:5])

        other = squared_norm(self.snr_other) if probe is None else gains(self.snr_other, probe)
        return echo_snr_of(gains(self.snr_main, gram), other)

    def slope(self, gram: Tensor, barrier: Tensor | None = None) -> Tensor:
        return back(self.main_table, self.crb(gram).slope(barrier)[:, :, None, None], gram)
