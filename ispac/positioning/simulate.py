"""Echoes of a design, through the whole signal chain."""

import math
from dataclasses import replace
from typing import Literal

import torch
from torch import Generator, Tensor

from ispac.physics import signals
from ispac.physics.arrays import phasor
from ispac.physics.channels import reflections
from ispac.physics.fisher import crb_and_reason
from ispac.physics.system import Design, Draws
from ispac.positioning.echo import Echo
from ispac.positioning.echoes import Echoes
from ispac.positioning.search import Region
from ispac.scenario import Scenario

Cancellation = Literal["perfect", "decoded"]


def simulate_echo(
    truth: Draws, design: Design, assumed: Scenario, search: Region, trials: int, sic: Cancellation, stream: Generator
) -> tuple[Echoes, Tensor]:
    """Echoes, each with a new waveform, noise and common reflection phase.

    ``truth`` and ``design`` have one row, or one a trial. The echo carries only the ``assumed`` scenario. With it
    come the symbol error rates (2,) of the uplink, with the echo and without. The downlink's are NaN.
    """
    scenario, states = truth.scenario, truth.states
    turn = torch.rand(trials, 1, dtype=torch.float64, generator=stream, device=stream.device)
    gains = reflections(scenario, states[..., 1]) * phasor(2 * math.pi * turn)
    if scenario.link == "downlink":
        streams = signals.shaped(beams := signals.downlink_beams(design), trials, scenario.snapshots, stream)
        echo = signals.noisy(scenario, signals.clean_echo(scenario, states, gains, beams, streams), stream)
        return Echoes(assumed, echo.squeeze(1), None, search, streams, beams), turn.new_full((2,), math.nan)
    probe = signals.uplink_probe(design, trials, scenario.snapshots, stream)
    symbols = signals.qpsk((trials, scenario.subcarriers, scenario.users, scenario.snapshots), stream)
    echo = signals.clean_echo(scenario, states, gains, design.analog.conj()[:, None], probe)
    received = signals.uplink_received(truth, design, echo, symbols, stream)
    plain = signals.uplink_decode(truth, design, received - echo)
    decided = (
        signals.decode_beside_probe(truth, design, received, probe)
        if scenario.cancel_echo
        else signals.uplink_decode(truth, design, received)
    )
    cleaned = received - signals.uplink_user_gains(truth, design) @ (symbols if sic == "perfect" else decided)
    errors = ((torch.stack([decided, plain]) - symbols).abs() > 0.1).double().flatten(1).mean(1)
    return Echoes(assumed, cleaned.squeeze(1), design.analog, search, probe), errors


def bound_for_waveform(truth: Draws, design: Design, echo: Echo) -> Tensor:
    """The CRB (trials, nU, nU) of the waveforms that were sent.

    It is the design's own bound, unless there are too few snapshots to shape the waveform.
    """
    if echo.waveform.shape[2] > echo.waveform.shape[3]:
        covariance = echo.waveform @ echo.waveform.mH / echo.waveform.shape[-1]
        design = design[[0] * len(echo)] if len(design) == 1 else design
        if truth.scenario.link == "downlink":
            beams = torch.linalg.pinv(design.analog)[:, None] @ echo.mixing
            design, covariance = replace(design, digital=beams[..., :0].squeeze(1)), beams @ covariance @ beams.mH
        design = replace(design, probe_covariance=covariance.squeeze(1))
    return crb_and_reason(truth, design)[0].expand(len(echo), -1, -1)
