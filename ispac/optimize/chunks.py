"""Parts of a batch that are large enough to be fast, and small enough to keep the working memory bounded."""

from collections.abc import Iterator

from ispac.batch import chunks
from ispac.numerics.iterate import Tuning
from ispac.optimize.general.parametrisation import MEMORY
from ispac.optimize.sensing.compose import table_chunks
from ispac.optimize.system import ReducedSystem
from ispac.physics.system import Draws

WORKING_BYTES = 2**28
MOST_ROWS = 1024  # beyond which a larger batch is no faster
BYTES_AN_ENTRY = 64  # a complex number, and its copies among the temporaries and the gradients


def working_rows(system: ReducedSystem) -> int:
    rows, antennas = system.users + system.size, system.rows.shape[-1]
    memory = Tuning.memory if system.is_point else MEMORY
    remembered = 0 if system.is_point else memory * system.rf_chains  # past steps of the digital variables
    digital = system.subcarriers * rows * ((rows + 7) * rows + antennas + remembered)
    analog = (rows + memory) * system.phase_count + antennas * system.rf_chains
    return max(1, min(MOST_ROWS, WORKING_BYTES // (BYTES_AN_ENTRY * (digital + analog))))


def working_chunks(system: ReducedSystem) -> list[slice]:
    return chunks(len(system), working_rows(system))


def working_parts(draws: Draws) -> Iterator[tuple[Draws, ReducedSystem]]:
    for table in table_chunks(draws):
        system = ReducedSystem.of(draws[table])
        for some in working_chunks(system):
            yield draws[table][some], system[some]
