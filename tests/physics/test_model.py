import math
from dataclasses import replace

import pytest
import torch
from helpers import expects, random_design, reference, small
from hypothesis import given, settings
from hypothesis import strategies as st
from slow_echo import sensing_channel, slow_crb, true_gains

import ispac
from ispac.physics import signals
from ispac.physics.arrays import main_response
from ispac.physics.channels import draw_paths, echo_gain, user_channels
from ispac.physics.score import score_design
from ispac.physics.system import Design, Draws

scenarios = st.builds(
    small,
    link=st.sampled_from(["downlink", "uplink"]),
    target_wavefront=st.sampled_from(["fresnel", "spherical"]),
    target_angle_deg=st.floats(-70, 70),
    target_range_m=st.floats(3, 40),
    rf_chains=st.sampled_from([4, 8, 16]),
    snapshots=st.just(24),
)
seeds = st.integers(0, 10**6)


def real(value):
    return torch.tensor([value], dtype=torch.float64)


def test_reference_designs(link):
    draws, known = reference(f"{link}-model")
    score = score_design(draws, Design(known["analog"], known["digital"], known["probe_covariance"]))
    torch.testing.assert_close(score.crb, known["crb"], rtol=1e-12, atol=0)
    torch.testing.assert_close(score.sinr, known["sinr"], rtol=1e-12, atol=0)


FEATURES = [
    {"echo_receiver": "main", "origin": "centre"},
    {"target_angle_deg": [45, -10], "target_range_m": [10, 15], "target_phase_deg": [70, 160]},
    {"connection": "full", "rf_chains": 7},
    {"main_rows": 4, "assist_rows": 2, "target_elevation_deg": 20},
    {"subcarriers": 3, "bandwidth_mhz": 900},
    {"target_velocity_mps": [-9, 25, 4], "snapshot_us": 700},
]


@st.composite
def mixes(draw):
    base = draw(scenarios)
    keys = {key: value for each in FEATURES if draw(st.booleans()) for key, value in each.items()}
    if "target_velocity_mps" in keys and "main_rows" not in keys:
        keys["target_velocity_mps"] = keys["target_velocity_mps"][:2]
    return base.replace(**{"rf_chains": 8} | keys | ({"echo_receiver": "assist"} if base.link == "uplink" else {}))


@settings(max_examples=60)
@given(mixes(), seeds)
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_the_bound_equals_autograd_of_the_signal(scenario, seed):
    design = random_design(scenario, seed)
    found, expected = ispac.crb(scenario, design)[0], slow_crb(scenario, design)
    size = torch.outer(*[expected.diag().rsqrt()] * 2)
    torch.testing.assert_close(found * size, expected * size, rtol=0, atol=1e-6)


@given(mixes())
def test_simulated_echoes_are_the_formulas(scenario):
    design, states = random_design(scenario, 0), torch.tensor(scenario.states, dtype=torch.float64)
    channel = sensing_channel(scenario, states, true_gains(scenario))
    channel = channel.mT @ design.analog if scenario.link == "downlink" else design.analog.mH @ channel
    sent = signals.gaussian((1, scenario.subcarriers, channel.shape[-1], 24), 1, torch.Generator().manual_seed(0))
    mixing = (design.analog if scenario.link == "downlink" else design.analog.conj())[None]
    found = signals.clean_echo(scenario, states[None], true_gains(scenario)[None], mixing, sent)
    torch.testing.assert_close(found[0], (channel @ sent[0].mT[..., None])[..., 0].mT, rtol=0, atol=1e-12)


def test_far_field_limit_of_the_angle_bound():
    """A fully digital receiver at broadside has the textbook 6σ²/(|β|²·T·P·N(N² − 1)(kd)²)."""
    keys = {"rf_chains": 16, "assist_antennas": 1, "target_angle_deg": 0, "origin": "centre", "sensing_snr_db": 0}
    scenario = small(link="uplink", target_range_m=1e4, **keys)
    design = replace(random_design(scenario, 0), probe_covariance=torch.ones(1, 1, 1, dtype=torch.complex128))
    slope = scenario.wavenumber * scenario.spacing
    assert float(ispac.crb(scenario, design)[0, 0, 0]) == pytest.approx(6 / (128 * 16 * 255 * slope**2), rel=1e-6)


@expects("grating lobes", "barely lights")
def test_simulated_sinr_agrees_with_the_formula(link):
    result, stream, length = ispac.design(small(link=link)), torch.Generator().manual_seed(0), 100_000
    draws, design = result.draws, result.design
    if link == "downlink":
        streams = signals.shaped(beams := signals.downlink_beams(design), 1, length, stream)
        heard, symbols = signals.noisy(draws.scenario, draws.channels @ beams @ streams, stream), streams[:, :, :2]
    else:
        sensing = sensing_channel(draws.scenario, draws.states[0], true_gains(draws.scenario))
        symbols, probe = signals.qpsk((1, 1, 2, length), stream), signals.uplink_probe(design, 1, length, stream)
        echo = design.analog.mH @ sensing @ probe
        heard = design.digital.mH @ signals.uplink_received(draws, design, echo, symbols, stream)
    gain = (heard * symbols.conj()).mean(-1, keepdim=True)
    measured = gain[..., 0].abs() ** 2 / (heard - gain * symbols).abs().square().mean(-1)
    torch.testing.assert_close(measured[:, 0], result.score.sinr, rtol=0.02, atol=0)


@given(scenarios, seeds, st.floats(0.01, 100))
def test_bound_is_inverse_to_power_and_blind_to_each_chains_phase(scenario, seed, factor):
    design = random_design(scenario, seed)
    turn = torch.polar(torch.ones(scenario.rf_chains).double(), torch.arange(scenario.rf_chains).double())
    probe = design.probe_covariance
    probe = turn.conj()[:, None] * probe * turn if scenario.link == "downlink" else probe
    changed = Design(design.analog * turn, factor**0.5 * turn.conj()[:, None] * design.digital, factor * probe)
    torch.testing.assert_close(factor * ispac.crb(scenario, changed), ispac.crb(scenario, design), rtol=1e-8, atol=0)


@given(st.floats(-1.5, 1.5))
def test_wavefronts_are_expansions_of_the_true_distances(angle):
    scenario, x = small(), torch.linspace(0, 0.5, 16, dtype=torch.float64)
    paths = torch.hypot(real(7 * math.cos(angle)), 7 * math.sin(angle) - x)
    exact = main_response(scenario, real([angle, 7]), "spherical")[0]
    torch.testing.assert_close(exact, torch.exp(-1j * scenario.wavenumber * (paths - 7)), rtol=0, atol=1e-9)
    for wavefront, distance in (("fresnel", 500), ("planar", 1e6)):
        pair = (main_response(scenario, real([angle, distance]), kind) for kind in (wavefront, "spherical"))
        torch.testing.assert_close(*pair, rtol=0, atol=1e-4)


def test_path_loss():
    scenario = small(users=1, scatterers=2)
    paths = torch.tensor([[[[0.0, 20.0], [0.0, 25.0], [0.0, 30.0]]]], dtype=torch.float64)
    losses = {20: 61.4 + 20 * math.log10(20)} | {r: 72 + 29.2 * math.log10(r) + 10 * math.log10(2) for r in (30, 40)}
    first = sum(10 ** (-loss / 20) * torch.exp(-1j * scenario.wavenumber * real(r)) for r, loss in losses.items())
    torch.testing.assert_close(user_channels(scenario, paths)[0, :, 0], first, rtol=1e-9, atol=0)
    for keys, decibels in (({}, 16.56), ({"echo_loss": "two-hop"}, -64.84), ({"sensing_snr_db": 3}, 3)):
        assert 10 * math.log10(echo_gain(small(**keys), real(20)) / 1e-11) == pytest.approx(decibels, abs=0.01)


def test_draws_keep_their_geometry_across_batches_and_scenarios():
    many = draw_paths(small(users=4, scatterers=3, main_antennas=64), range(5), 7)
    assert torch.equal(draw_paths(small(), [3], 7), many[3:4, :2, :3])


@given(seeds)
def test_rank_one_covariance_is_unidentifiable(seed):
    scenario = small(users=1)
    design = random_design(scenario, seed)
    for beam in (design.digital, 0 * design.digital):
        single = Design(design.analog, beam, beam @ beam.mH)
        score = score_design(Draws.drawn(scenario, [0], 0), single)
        assert score.crb.isposinf().all()
        assert ("rank-one" if beam.any() else "no power") in score.unidentifiable[0]


@expects("grating lobes")
def test_score_names_each_unmet_constraint():
    result = ispac.design(small(min_target_share=0.2))
    good = result.design
    cases = {
        "sinr": replace(good, digital=0.9 * good.digital),
        "power": replace(good, digital=1.1 * good.digital),
        "unit-modulus block structure": replace(good, analog=good.analog + 1e-3),
        "probe covariance ⪰ 0": replace(good, probe_covariance=good.probe_covariance - 1e-3 * torch.eye(8)),
        "target share": replace(good, digital=0.5 * good.digital, probe_covariance=0.25 * good.probe_covariance),
    }
    assert result.score.unmet == [[]]
    for name, design in cases.items():
        assert name in score_design(result.draws, design).unmet[0]


def test_crb_has_the_right_gradient(link):
    scenario = small(link=link)
    design = random_design(scenario, 0)

    def loss(phases):
        return ispac.crb(scenario, Design.from_phases(phases, design.digital, design.probe_covariance))[:, 1, 1].log()

    assert torch.autograd.gradcheck(loss, design.analog.sum(-1).angle().requires_grad_())
