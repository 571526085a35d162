"""An inner iteration of pdd-ao against the same iteration at full size."""

import warnings

from common import seconds
from cvxpy_forms import full_size_iteration

import ispac
from ispac.optimize.starts import fixed_point_phases
from ispac.optimize.system import ReducedSystem

warnings.filterwarnings("ignore", "Solution may be inaccurate|.*too many subexpressions")
result = ispac.design(method="pdd-ao", start="fixed-point")
reduced, system = float(result.seconds / result.iterations), ReducedSystem.of(result.draws)
full = seconds(lambda: full_size_iteration(system, fixed_point_phases(system)[0].numpy()))
print(f"an inner iteration: {1e3 * reduced:.0f} ms reduced, {full:.1f} s at full size, ratio {full / reduced:.0f}")
