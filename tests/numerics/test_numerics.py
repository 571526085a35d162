"""The numerical methods against their textbook forms."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ispac.numerics import small
from ispac.numerics.barrier import Barrier
from ispac.numerics.lbfgs import InverseHessian

MEMORY = 14
seeds = st.integers(0, 1000)


def normal(seed, *shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@given(seed=seeds, count=st.integers(1, 2 * MEMORY))
def test_the_direction_is_that_of_dense_bfgs_on_the_last_usable_steps(seed, count):
    root, steps, gradient = normal(seed, 20, 20), normal(seed + 1, count, 20), normal(seed + 2, 20)
    changes, curvature = steps @ (root @ root.T + torch.eye(20)), normal(seed + 3, 20).exp()
    usable = torch.arange(count) % 5 != 3
    estimate = InverseHessian.empty(gradient[None], MEMORY)
    for number in range(count):
        estimate.update(number, steps[None, number], changes[None, number], curvature[None], usable[None, number])

    pairs = [(steps[i], changes[i]) for i in range(max(0, count - MEMORY), count) if usable[i]]
    step, change = pairs[-1]
    dense = torch.diag(step @ change / (change @ (change / curvature)) / curvature)
    for step, change in pairs:
        projection = torch.eye(20) - torch.outer(step, change) / (step @ change)
        dense = projection @ dense @ projection.T + torch.outer(step, step) / (step @ change)
    torch.testing.assert_close(estimate.direction(gradient[None], curvature[None])[0], -dense @ gradient)


def test_the_barrier_is_a_logarithm_inside_and_a_line_outside():
    constraints = torch.tensor([[-1.0, -0.1, 0.0, 0.5]], dtype=torch.float64, requires_grad=True)
    terms, multipliers = Barrier.of(1e-4, 40.0, torch.zeros(1, dtype=torch.float64))(constraints)
    assert multipliers[0].tolist() == pytest.approx([1e-4, 1e-3, 20, 40], rel=1e-4)
    torch.testing.assert_close(torch.autograd.grad(terms.sum(), constraints)[0], multipliers)


def test_a_minimum_under_the_barrier_is_its_duality_gap_above_the_optimum():
    """Minimise 3x under x ≥ 1."""
    barrier, x = Barrier.of(0.01, 1e3, torch.zeros(1, dtype=torch.float64)), torch.linspace(0.9, 1.1, 20_001).double()
    terms, multipliers = barrier(1 - x[None])
    best = (3 * x + terms[0]).argmin()
    assert float(multipliers[0, best]) == pytest.approx(3, rel=0.01)
    assert float(3 * x[best] - 3) == pytest.approx(float(barrier.duality_gap(multipliers[:, best, None])), rel=0.02)


@given(seed=seeds, size=st.integers(1, 5), count=st.sampled_from([3, 2 * small.FEW]))
def test_small_matrices_agree_with_lapack(seed, size, count):
    root = normal(seed, count, size, size + 2, dtype=torch.complex128)
    matrices = root @ root.mH
    inverse, pivots = small.inverse(small.front(matrices))
    torch.testing.assert_close(small.back(inverse), torch.linalg.inv(matrices))
    torch.testing.assert_close(pivots.prod(0), torch.linalg.det(matrices).real)
    torch.testing.assert_close(small.back(small.product(*[small.front(matrices)] * 2)), matrices @ matrices)
