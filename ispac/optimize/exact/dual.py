"""The dual of the downlink's digital problem for fixed phases.

In an orthonormal basis of E's row space, with rows b_k for the users and B_t for the target, the inverse of
the scaled objective is

    min  μ − Σλ_k − ν·share   s.t.   M ⪰ 0,   M ⪰ λ_k(1 + 1/γ_k)·b_kᴴb_k,   λ, ν ≥ 0,   Σλ_k + ν·share ≤ cap,
    M = μI + Σ λ_k b_kᴴb_k − B_tᴴ(V(z)V(z)ᴴ + ν·e₀e₀ᴴ)B_t.

μ, λ and ν are the multipliers of the power, the SINRs and the target's share. V is affine in seven numbers z, and comes
from writing tr(w²J⁻¹) as a maximum: 1/f = min tr(ZᵀJZ) over real Z with tr(wZ) = 1, and tr(Zᵀ·schur(C)·Z) is the least
tr(VᴴCV) over the first row of V, whose other rows are Z. So z holds three numbers of Z and four of that row, and the
other array adds ‖κᵀZ‖²·e₀e₀ᴴ to VVᴴ. The two matrix inequalities keep the Lagrangian bounded in the probe's
covariance R and in each user's W_k.

Nothing inverts EEᴴ, so few chains and parallel rows need no special case.
The cap turns unmet constraints into a penalty, so the value is finite for any phases. Every iterate bounds
the CRB from below, and one with a negative value proves that no digital design is feasible.
"""

from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from ispac.batch import Batch, hermitian, identity
from ispac.optimize.sensing.point import SIZE
from ispac.optimize.system import ReducedSystem

SHAPE_VARIABLES = 7
COORDINATES = SIZE**2  # of a Hermitian matrix on the sensing rows


@cache
def hermitian_basis(size: int, device: torch.device | None = None) -> Tensor:
    """An orthonormal basis (size², size, size) of the Hermitian matrices, with e₀e₀ᴴ first."""
    return hermitian(torch.eye(size**2, dtype=torch.float64, device=device).view(size**2, size, size))


def as_real(matrices: Tensor) -> Tensor:
    """Complex matrices as real vectors, whose dot product is Re tr(AᴴB)."""
    return torch.view_as_real(matrices.resolve_conj().contiguous()).flatten(-3)


def _quadratic(system: ReducedSystem) -> Tensor:
    """T (B, 9, 8, 8) such that coordinate j of V·Vᴴ is [1, z]·T_j·[1, z]ᵀ."""
    major, minor = system.point.weights.unbind(-1)
    shapes = system.rows.new_zeros(len(system), 1 + SHAPE_VARIABLES, SIZE, 2)
    shapes[:, 0, 1, 0], shapes[:, 1, 1, 0] = 1 / major, -minor / major
    shapes[:, 1, 2, 1] = shapes[:, 2, 2, 0] = shapes[:, 3, 1, 1] = 1
    shapes[:, 4, 0, 0] = shapes[:, 5, 0, 1] = 1
    shapes[:, 6, 0, 0] = shapes[:, 7, 0, 1] = shapes.new_tensor(1j)
    products = torch.einsum("bpic,bqjc->bpqij", shapes, shapes.conj())
    terms = (as_real(products) @ as_real(hermitian_basis(SIZE, shapes.device)).mT).permute(0, 3, 1, 2).contiguous()
    by_assist = (system.point.kappa.mT[:, None] @ shapes[:, :, 1:].real).flatten(2)
    terms[:, 0] += by_assist @ by_assist.mT
    return terms


def _terms(rows: Tensor, users: int) -> Tensor:
    served, target = rows[:, :users], rows[:, users:]
    pairs = (target.conj()[:, :, None, :, None] * target[:, None, :, None, :]).flatten(1, 2).flatten(2)
    by_target = (hermitian_basis(SIZE, rows.device).flatten(1) @ pairs).unflatten(-1, (rows.shape[-1], -1))
    by_user = served.conj()[..., None] * served[..., None, :]
    return torch.cat([identity(rows).expand(len(rows), 1, -1, -1), by_user, -by_target], 1)


@dataclass(frozen=True)
class Dual(Batch):
    """The data of the dual problem. Its variables are x = (μ, λ, ν, z)."""

    rows: Tensor  # (B, K + L, d)
    terms: Tensor  # (B, K + 10, d, d): M is their sum, weighted by μ, λ and nine target coordinates
    quadratic: Tensor  # (B, 9, 8, 8)
    own_gain: Tensor  # (B, K) 1 + 1/γ
    demand: Tensor  # (B, K + 1) the right-hand sides of the constraints of λ and ν
    cap: Tensor  # (B,)

    @classmethod
    def of(cls, system: ReducedSystem, rows: Tensor, cap: Tensor, quadratic: Tensor | None = None) -> "Dual":
        quadratic = _quadratic(system) if quadratic is None else quadratic
        demand = torch.nn.functional.pad(torch.ones_like(system.min_sinr), (0, 1), value=system.min_share)
        return cls(rows, _terms(rows, system.users), quadratic, 1 + 1 / system.min_sinr, demand, cap)

    def with_rows(self, rows: Tensor) -> "Dual":
        return replace(self, rows=rows, terms=_terms(rows, self.users))

    @property
    def users(self) -> int:
        return self.own_gain.shape[1]

    @property
    def degree(self) -> int:
        """The sizes of the K + 1 semidefinite blocks, summed."""
        return (self.users + 1) * self.rows.shape[-1]

    def spent(self, x: Tensor) -> Tensor:
        """Σλ + ν·share, for x of shape (B, S, ·)."""
        return (x[..., 1:-SHAPE_VARIABLES] * self.demand[:, None]).sum(-1)

    def information(self, x: Tensor) -> Tensor:
        """The dual objective (B,): an upper bound on 1/objective."""
        return x[:, 0] - self.spent(x[:, None])[:, 0]

    def coordinates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The weights of ``terms`` (B, S, K + 10), and half the derivative of their last nine by z."""
        lifted = torch.nn.functional.pad(x[..., -SHAPE_VARIABLES:], (1, 0), value=1.0)
        half = (lifted @ self.quadratic.flatten(1, 2).mT).unflatten(-1, (COORDINATES, -1))
        target = (half * lifted[..., None, :]).sum(-1)
        target[..., 0] += x[..., self.users + 1]
        return torch.cat([x[..., : self.users + 1], target], -1), half[..., 1:]

    def matrix(self, x: Tensor) -> Tensor:
        """M (B, S, d, d)."""
        flat = self.coordinates(x)[0] @ as_real(self.terms)
        return torch.view_as_complex(flat.unflatten(-1, (*self.terms.shape[2:], 2)))
