"""The likeliest states, without a grid over all unknowns at once.

Delay and Doppler only turn each slot's phase. So a target is first placed with the Doppler shift taken off and the
delay ignored, and each of those then has a cheap search along one line.
"""

import math
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ispac.batch import abs2, energy, identity, indices, times
from ispac.physics.arrays import phasor, wavenumbers
from ispac.physics.echo import delay_period
from ispac.physics.signals import row_space
from ispac.positioning.echo import Echo, Likelihood
from ispac.positioning.music import music_peaks
from ispac.positioning.peaks import Peak, ascend, on_grid
from ispac.positioning.search import Region, grid_over

FALSE_ALARM = 1e-3  # the chance that noise alone passes for a target, or for a flaw in the fit
LINE_POINTS = 3  # a lobe, in each velocity
DELAY_POINTS = 64  # a lobe. A design that favours the band's edges has sidelobes nearly as high as its peak.
STARTS, MOST_PERIODS = 3, 8  # the first in range, and in each sideways velocity
RESEEDINGS = 2  # rounds in which each of several targets is searched for again, beside the others


def _doppler(echo: Echo, speeds: Tensor) -> Tensor:
    """(M, T, L): what undoes the shift of a target that recedes at each of ``speeds``."""
    return phasor(2 * wavenumbers(echo.scenario, speeds)[:, None, None] * echo.moments[:, None] * speeds)


def _at_rest(echo: Echo, region: Region) -> tuple[Echo, Tensor]:
    """The echo with its strongest Doppler shift taken off, as of a target at rest, and that speed (trials,)."""
    speeds = grid_over(region.velocities[0], LINE_POINTS * len(echo.moments), echo.moments)
    turns, rows = _doppler(echo, speeds), row_space(echo.waveform).conj().split(1, 2)
    best = torch.stack([abs2(times(echo.received * row, turns[None])).sum((1, 2)) for row in rows]).sum(0).argmax(1)
    still = echo.scenario.replace(target_velocity_mps=None)
    return replace(echo, scenario=still, received=echo.received * turns.movedim(2, 0)[best, :, None]), speeds[best]


def with_velocity(likelihood: Likelihood, region: Region, states: Tensor, sideways: bool = True) -> Tensor:
    """One target's ``states`` (trials, 1, U), with the best velocity on a grid. The radial one stays near its own."""
    frame, size = likelihood.frames[0], region.dimensions
    lobes = region.velocity_lobes(frame.echo.scenario, float(states[..., 1].min()))
    lobe = (region.velocities[0][1] - region.velocities[0][0]) / lobes[0]
    steps = (
        math.ceil(LINE_POINTS * min(lobes[0] / 2, 2 + max(lobes[1:])))
        if sideways
        else math.ceil(LINE_POINTS * lobes[0] / 2)
    )
    shifts = lobe / LINE_POINTS * torch.arange(-steps, steps + 1).to(states)
    turns, rows = _doppler(frame.echo, shifts)[None], torch.arange(len(states), device=states.device)

    def best(tried: Tensor) -> Peak:
        correlation, norms = frame.in_slots(tried)
        value, shift = (abs2(correlation.mT @ turns) / norms.sum(2)[..., None]).sum(1)[:, 0].max(1)
        return Peak(tried.index_put((rows, 0 * rows, size + 0 * rows), shifts[shift], accumulate=True), value)

    for axis in range(1, size if sideways else 1):
        speeds = grid_over(region.velocities[axis], math.ceil(LINE_POINTS * lobes[axis]) + 2, states)
        each = (states.index_fill(2, rows.new_tensor(size + axis), speed) for speed in speeds)
        states = reduce(Peak.higher, map(best, each)).states
    return region.clamp(states if sideways else best(states).states)


def _with_delay(likelihood: Likelihood, region: Region, states: Tensor) -> Tensor:
    """One target's ``states``, moved to the delay's peak in the period that the wavefront's curvature points to."""
    scenario, (low, high) = likelihood.echo.scenario, region.ranges
    period, count = delay_period(scenario), DELAY_POINTS * scenario.grid_size
    first = (states[:, :, 1] - period / 2).clamp(low, max(low, high - period))
    turns = phasor(2 * (wavenumbers(scenario, states) - scenario.wavenumber) * (first - states[:, :, 1]))
    energies = []
    for frame in likelihood.frames:
        correlations, norms = frame.in_slots(states)
        by_subcarrier = correlations.new_zeros(len(states), scenario.grid_size)  # the empty ones stay zero
        by_subcarrier[:, scenario.used_subcarriers] = correlations.sum((2, 3)) * turns
        energies.append(abs2(torch.fft.ifft(by_subcarrier, count)) / norms.sum((1, 2)))
    distances = first + period / count * torch.arange(count).to(first)
    best = likelihood.share(energies).where(distances <= high, 0).argmax(1, keepdim=True)
    return torch.cat([states[..., :1], distances.gather(1, best)[..., None], states[..., 2:]], -1)


def range_starts(region: Region, places: Tensor) -> list[Tensor]:
    """``places`` (trials, 1, ·) at a few evenly spread ranges."""
    distances = 1 / grid_over(region.nearness, STARTS + 2, places)[1:-1]
    return [places.index_fill(2, places.new_tensor(1, dtype=torch.long), distance) for distance in distances]


def strongest_rest(likelihood: Likelihood, states: Tensor) -> Tensor:
    """The energy (trials,) of the strongest direction in what targets at ``states`` leave; 0 if noise explains that.

    The largest singular value of m×n unit noise exceeds √m + √n + t with a chance under exp(−t²).
    """
    rest = likelihood.frames[-1].without(states).received.transpose(1, 2).flatten(2)
    (rows, columns), strongest = rest.shape[1:], torch.linalg.eigvalsh((rest @ rest.mH).nan_to_num(0))[:, -1]
    limit = (math.sqrt(rows) + math.sqrt(columns) + math.sqrt(-math.log(FALSE_ALARM))) ** 2 / (rows * columns)
    return strongest.where(strongest > limit * energy(rest), 0)


def _climbed(likelihood: Likelihood, region: Region, place: Tensor, speed: Tensor) -> Peak:
    """From a ``place`` (trials, 1, ·) and about the radial ``speed``, through the velocity and the delay."""
    loose = likelihood.without_delay()
    if region.velocities:
        velocity = place.new_tensor(region.velocities).mean(-1).repeat(len(place), 1, 1)
        streams, snapshots = likelihood.echo.waveform.shape[-2:]
        if streams < snapshots:
            velocity[:, 0, 0] = speed
        else:  # such a waveform can mimic any Doppler shift, so only the place can tell the speed
            moving = with_velocity(loose, region, torch.cat([place, velocity], -1), sideways=False)
            velocity = moving[..., region.dimensions :]
        place = with_velocity(loose, region, torch.cat([place, velocity], -1))
    peak = ascend(loose, region, place)
    if likelihood.echo.scenario.subcarriers > 1:
        return ascend(likelihood, region, _with_delay(likelihood, region, peak.states))
    return peak


def _one_target(likelihood: Likelihood, region: Region, guided: bool) -> Peak:
    """A transmit beam makes the likelihood ragged. So a ``guided`` search also starts from MUSIC's direction.

    Each start is dear for a moving target, which gets these only where more than noise is left.
    """
    echo, places = likelihood.echo, replace(region, velocities=())
    still, speed = _at_rest(echo, region) if region.velocities else (echo, likelihood.energy)
    loose = (Likelihood.of(still) if region.velocities else likelihood).without_delay()
    grid, values = on_grid(loose, places)
    place = grid[values.argmax(1, keepdim=True)]
    peak = _climbed(likelihood, region, ascend(loose, places, place).states if region.velocities else place, speed)
    rows = torch.arange(len(peak) * guided, device=place.device)
    if not len(rows := indices(strongest_rest(likelihood, peak.states) > 0) if guided and region.velocities else rows):
        return peak
    heard = music_peaks(still[rows], places, 1, 1).states
    starts = range_starts(region, heard) if echo.scenario.hears_far_field else [heard]
    part = likelihood[rows]
    best = reduce(Peak.higher, (_climbed(part, region, start, speed[rows]) for start in starts), peak[rows])
    # Under such a beam, a wrong angle and a wrong sideways velocity can hold each other in place.
    for axis, span in enumerate(region.velocities[1:], region.dimensions + 1):
        for sideways in grid_over(span, STARTS + 2, place)[1:-1]:
            best = best.higher(ascend(part, region, best.states.index_fill(2, rows.new_tensor(axis), sideways)))
    return peak.put(rows, best)


def add_target(likelihood: Likelihood, region: Region, beside: Tensor) -> Peak:
    """The best further target joins those ``beside`` it, and all climb together."""
    scenario = likelihood.echo.scenario
    if scenario.moves or scenario.subcarriers > 1:
        new = _one_target(Likelihood.of(*(frame.without(beside) for frame in likelihood.frames)), region, True).states
    else:
        places, values = on_grid(likelihood, region, beside)
        new = places[values.argmax(1, keepdim=True)]
    return ascend(likelihood, region, torch.cat([beside, new], 1))


def _in_best_period(likelihood: Likelihood, region: Region, peak: Peak) -> Peak:
    """Each target moves a period of the delay at a time, while that explains more."""
    period, rows = delay_period(likelihood.echo.scenario), torch.arange(len(peak), device=peak.states.device)
    shifts = peak.states.new_zeros(len(peak.states[0]), *peak.states.shape[1:])
    shifts[..., 1] = period * identity(shifts[..., 1])
    for _ in range(min(MOST_PERIODS, int((region.ranges[1] - region.ranges[0]) / period))):
        before = peak.explained
        for shift in torch.cat([shifts, -shifts]):
            start = peak.states[rows] + shift
            if len(inside := indices((region.clamp(start) == start).all((1, 2)))):
                moved = ascend(likelihood[rows[inside]], region, start[inside])
                peak = peak.put(rows[inside], peak[rows[inside]].higher(moved))
        if not len(rows := indices(peak.explained > before)):
            break
    return peak


def search(likelihood: Likelihood, region: Region, targets: int, guided: bool = False) -> Peak:
    """Alternating projection, which copes with coherent echoes: targets are added one by one, and then reseeded."""
    peak = _one_target(likelihood, region, guided and targets == 1)
    for _ in range(targets - 1):
        peak = add_target(likelihood, region, peak.states)
    for _ in range(RESEEDINGS * (targets > 1)):
        before = peak.explained
        for _ in range(targets):
            peak = Peak(peak.states.roll(-1, 1), peak.explained).higher(
                add_target(likelihood, region, peak.states[:, 1:])
            )
        if (peak.explained - before < 1e-6 * (1 - before)).all():
            break
    return _in_best_period(likelihood, region, peak) if likelihood.echo.scenario.subcarriers > 1 else peak
