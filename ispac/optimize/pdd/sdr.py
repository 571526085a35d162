"""The paper's F step: semidefinite relaxation, then Gaussian randomisation."""

import numpy as np

from ispac.optimize.pdd.conic import Array, gaussian, psd_factor
from ispac.optimize.pdd.loop import PhaseBlock

SAMPLES = 100
GAP = 1e-6  # to the relaxation's least value
# Behind a held digital part the relaxation moves too little, or it moves further than that part can follow. So the
# way to each of the best candidates is also tried at these lengths.
KEPT, LENGTHS = 3, (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)


def relaxed_step(problem: PhaseBlock, goal: Array, phases: Array, stream: np.random.Generator) -> Array:
    """The relaxation holds the digital part, as the paper does. Its candidates are judged with that part following."""
    factor = psd_factor(problem.relaxation(phases).solve(goal, GAP))
    samples = np.vstack([factor[:, -1], gaussian(stream, SAMPLES, len(phases)) @ factor.T]) * np.exp(-1j * phases)
    turns = np.angle(samples * samples.sum(-1, keepdims=True).conj())  # X leaves the common phase open
    turns = sorted(turns, key=lambda turn: problem.cost(goal, phases + turn))[:KEPT]
    candidates = filter(problem.admits, (phases + length * turn for turn in turns for length in LENGTHS))
    return min([phases, *candidates], key=lambda each: problem.cost(goal, each))
