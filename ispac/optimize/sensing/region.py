"""A target that is somewhere in a region: the mean of a point's objective over quadrature nodes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import chunks
from ispac.errors import require_memory
from ispac.optimize.sensing.composite import RIDGE, Composite, compose
from ispac.physics import region
from ispac.physics.fisher import TargetRows, schur, snr_factor
from ispac.physics.system import Draws, objective_weights

SUBSPACE_LOSS = 3e-3  # a direction that is this much weaker than the strongest, in amplitude, gets no row
TABLE_BYTES = 2**27
ECHO_NODES: region.Density = ((8, 8), (3, 3.5))  # where the uplink's SINRs are watched
# The parts of a node's Gram matrix that count, as Re(factor·C_ij): C₀₀, C₁₁, C₂₂ and C₁₂, then C₁₀ and C₂₀ whole.
_PARTS = ((0, 0, 1), (1, 1, 1), (2, 2, 1), (1, 2, 1), (1, 0, 1), (2, 0, 1), (1, 0, -1j), (2, 0, -1j))


def _table(rows: Tensor) -> Tensor:
    """The linear map (G, L², 8S) from Re C + Im C to the _PARTS of every node, for ``rows`` (G, S, 3, L)."""
    size = 8 * len(_PARTS) * rows[:, :, 0].numel() * rows.shape[-1]
    require_memory("a region this wide", 4 * size, "lower target_spread_deg or target_spread_m, or the draws")
    table = rows.real.new_empty(len(rows), rows.shape[-1], rows.shape[-1], len(_PARTS), rows.shape[1])
    for part, (i, j, factor) in enumerate(_PARTS):
        outer = factor * rows[:, :, j, :, None].conj() * rows[:, :, i, None, :]
        outer = (outer + outer.mH) / 2
        table[:, :, :, part] = (outer.real + outer.imag).movedim(1, -1)
    return table.flatten(3).flatten(1, 2)


def table_chunks(draws: Draws) -> list[slice]:
    """Parts of a batch whose tables fit in the working memory. Draws that share their region share one."""
    nodes = region.Nodes.of(draws, region.DESIGN, region.gauss) if draws.spread.any() else None
    if nodes is None or len(nodes.angle) == 1:
        return [slice(0, len(draws))]
    rows = min(draws.scenario.main_antennas, 8 + len(nodes.weight) // 10)  # a region needs about so many
    return chunks(len(draws), max(1, TABLE_BYTES // (8 * len(_PARTS) * len(nodes.weight) * rows**2)))


def _times(vectors: Tensor, table: Tensor) -> Tensor:
    return vectors @ table[0] if len(table) == 1 else (vectors[:, None] @ table)[:, 0]


@dataclass(frozen=True)
class _Side:
    """One array's part of the information at every node."""

    table: Tensor
    lit: Tensor  # C₀₀ (B, 1, S)
    along: Tensor  # (B, 2, 2, S) the real and the imaginary part of each derivative's C_m0/C₀₀
    schur: Tensor  # (B, 3, S) entries 11, 22 and 12 of the real Schur complement

    @classmethod
    def of(cls, table: Tensor, gram: Tensor) -> "_Side":
        parts = _times((gram.real + gram.imag).flatten(1), table).unflatten(1, (len(_PARTS), -1))
        lit, mixed = parts[:, :1] + RIDGE, parts[:, 4:].unflatten(1, (2, 2))
        along, rest = mixed / lit[:, None], parts[:, 1:4]
        for part in range(2):
            rest[:, :2].addcmul_(along[:, part], mixed[:, part], value=-1)
            rest[:, 2].addcmul_(along[:, part, 0], mixed[:, part, 1], value=-1)
        return cls(table, lit, along, rest)

    def slope(self, by_schur: Tensor, by_lit: Tensor) -> Tensor:
        """The derivative by the Gram matrix, from those by the Schur complement (as a matrix) and by C₀₀."""
        moved = (self.along * by_schur[:, None, :2]).addcmul_(self.along.flip(2), by_schur[:, None, 2:]).flatten(1, 2)
        by_lit = by_lit + (moved * self.along.flatten(1, 2)).sum(1, keepdim=True)
        by_parts = torch.cat([by_lit, by_schur[:, :2], 2 * by_schur[:, 2:], -2 * moved], 1)
        flat = _times(by_parts.flatten(1), self.table.mT)
        square = flat.unflatten(1, (round(flat.shape[1] ** 0.5), -1))
        return torch.complex(square + square.mT, square - square.mT) / 2


def _entries(matrices: Tensor) -> Tensor:
    """Symmetric (G, S, 2, 2) as (G, 3, S)."""
    return torch.stack([matrices[..., 0, 0], matrices[..., 1, 1], matrices[..., 0, 1]], 1)


def _inner(one: Tensor, other: Tensor) -> Tensor:
    """tr(AB) (B, 1, S) of such entries."""
    products = one * other
    return products.sum(1, keepdim=True) + products[:, 2:]


@dataclass(frozen=True)
class TargetRegion(Composite):
    """f = Σ tr(W·J⁻¹) over the nodes, with J = P₀₀·S(C) + C₀₀·S(P) and S the real Schur complement.

    Here C and P are the 3×3 Gram matrices of a node's TargetRows, on the main array and on the other side.
    """

    main_nodes: Tensor  # a ``_table``
    other_nodes: Tensor  # the same on the uplink; on the downlink S(P) (G, 3, S), with P₀₀ = 1
    weights: Tensor  # W (G, 3, S)

    @classmethod
    def of(cls, draws: Draws) -> tuple[Tensor, "TargetRegion"]:
        """The rows (B, L, N_a) and their objective."""
        scenario, nodes = draws.scenario, region.Nodes.of(draws, region.DESIGN, region.gauss)
        target = TargetRows.at(scenario, nodes.angle, nodes.distance)
        watched = region.Nodes.of(draws, ECHO_NODES, region.lobatto)
        weights = (
            objective_weights(scenario, nodes.distance)
            * (nodes.weight / snr_factor(scenario, nodes.distance))[..., None]
        )
        weights = _entries((target.unmix.mT * weights[..., None, :]) @ target.unmix)

        def make(shared: tuple[Tensor, ...], main: Tensor, other: Tensor, scale: Tensor) -> "TargetRegion":
            by_other = _table(other) if scenario.link == "uplink" else _entries(schur(other @ other.mH))
            return cls(*(*shared, _table(main), by_other, weights / scale[:, None, None]))

        places = watched.angle[..., None], watched.distance[..., None]
        return compose(
            scenario, len(draws), (target.main, target.other), nodes.weight[None], places, SUBSPACE_LOSS, make
        )

    def evaluate(self, gram: Tensor, probe: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        one, two = _Side.of(self.main_nodes, gram), None if probe is None else _Side.of(self.other_nodes, probe)
        other_schur = two.schur if two else self.other_nodes
        first, second, mixed = torch.addcmul(two.lit * one.schur if two else one.schur, one.lit, other_schur).unbind(1)
        first, second = first.clamp(min=RIDGE), second.clamp(min=RIDGE)
        w_first, w_second, w_mixed = self.weights.unbind(1)
        inverse = 1 / (first * second - mixed**2).clamp(min=RIDGE**2)
        each = (w_first * second + w_second * first - 2 * w_mixed * mixed) * inverse
        # −∂f/∂J = J⁻¹·W·J⁻¹, which for 2×2 matrices is (f·adj J − adj W)/det J.
        by_information = torch.stack([each * second - w_second, each * first - w_first, w_mixed - each * mixed], 1)
        by_information *= inverse[:, None]
        by_main = one.slope(two.lit * by_information if two else by_information, _inner(by_information, other_schur))
        by_probe = two.slope(one.lit * by_information, _inner(by_information, one.schur)) if two else by_main[:, :0]
        return each.abs().sum(-1), by_main, by_probe
