"""What the driver needs of each link's two engines. A point's digital part is solved for, and others descend."""

from collections.abc import Iterator
from typing import Any, Protocol

from torch import Tensor

from ispac.batch import chunks
from ispac.numerics.barrier import Barrier
from ispac.numerics.lbfgs import MEMORY
from ispac.optimize.direct import downlink, factored_downlink, factored_uplink, uplink
from ispac.optimize.direct.descent import Moves
from ispac.optimize.direct.point import Point
from ispac.optimize.sensing.compose import table_chunks
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Design, Draws

WORKING_BYTES = 2**28


class Engine(Moves, Protocol):
    STOP: float  # the decrease at which a descent stops, over what is then left to gain
    EARLY_STOP: float  # the same under a loose tolerance, where the curvature is not yet learnt
    FAR: float  # above its bound, a design gets more starts
    ROUGH: float  # the weight of a heavier barrier that an infeasible start descends under first; 0 for none

    def smoothing(self, system: ReducedSystem) -> tuple[float, ...]:
        """Barrier weights, one for each stage of the descent."""

    def settle(
        self, system: ReducedSystem, phases: Tensor, barrier: Barrier, near: Point[Any] | None = None, /
    ) -> Point[Any]: ...


class PointEngine(Engine, Protocol):
    def lower_bound(self, system: ReducedSystem, phases: Tensor, accuracy: float = ...) -> Tensor: ...

    def exact_value(self, system: ReducedSystem, phases: Tensor) -> tuple[Tensor, Tensor]: ...

    def digital_design(
        self, draws: Draws, system: ReducedSystem, phases: Tensor, near: Point[Any] | None = None
    ) -> Design: ...


class FactoredEngine(Engine, Protocol):
    def objective(self, system: ReducedSystem, point: Point[Any]) -> Tensor: ...

    def certificate(self, system: ReducedSystem, point: Point[Any]) -> Tensor: ...

    def digital_design(self, draws: Draws, system: ReducedSystem, point: Point[Any]) -> Design: ...


_POINT: dict[str, PointEngine] = {"downlink": downlink, "uplink": uplink}
_FACTORED: dict[str, FactoredEngine] = {"downlink": factored_downlink, "uplink": factored_uplink}


def point_engine(system: ReducedSystem) -> PointEngine:
    return _POINT[system.link.name]


def factored_engine(system: ReducedSystem) -> FactoredEngine:
    return _FACTORED[system.link.name]


def engine_for(system: ReducedSystem) -> Engine:
    return point_engine(system) if system.is_point else factored_engine(system)


def working_rows(system: ReducedSystem) -> int:
    """Enough to be fast, and few enough to keep the working memory bounded."""
    size, band, antennas = system.users + system.size, system.subcarriers, system.rows.shape[-1]
    digital = band * size * ((size + 7) * size + antennas + (not system.is_point) * MEMORY * system.rf_chains)
    each = 64 * (digital + (size + MEMORY) * system.phase_count + antennas * system.rf_chains)
    return max(1, min(1024, WORKING_BYTES // each))


def working_chunks(system: ReducedSystem) -> list[slice]:
    return chunks(len(system), working_rows(system))


def working_parts(draws: Draws) -> Iterator[tuple[Draws, ReducedSystem]]:
    for table in table_chunks(draws):
        system = ReducedSystem.of(part := draws[table])
        yield from ((part[some], system[some]) for some in working_chunks(system))
