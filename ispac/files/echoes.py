"""A user's echo and the waveform behind it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ispac.errors import InputError
from ispac.files.axes import arrange_together, fitting_orders, require_finite
from ispac.files.orders import Orders
from ispac.formats.parts import Shape, choose_split, splits, warn_if_real
from ispac.formats.tensors import as_complex
from ispac.physics.links import link_of
from ispac.physics.system import banded
from ispac.positioning.echoes import Echoes
from ispac.positioning.search import Region
from ispac.scenario import Scenario


@dataclass(frozen=True)
class Recording:
    """A user's arrays, with the antennas and the subcarriers still in the user's order."""

    scenario: Scenario
    echo: Tensor  # (trials, M, ·, T)
    waveform: Tensor  # (trials, M, ·, T)
    analog: Tensor | None  # the uplink's F (1 or trials, N_a, N_RF)
    analog_is_ours: bool = False  # it is from a design of ispac's, and so in our order already

    def part(self, trials: Tensor, snapshots: int) -> "Recording":
        """The first ``snapshots`` of these ``trials``."""
        analog = self.analog if self.analog is None or len(self.analog) == 1 else self.analog[trials]
        echo, waveform = (values[..., :snapshots][trials] for values in (self.echo, self.waveform))
        return replace(self, echo=echo, waveform=waveform, analog=analog)

    def read(self, orders: Orders, region: Region) -> Echoes:
        scenario, analog = self.scenario, self.analog
        echo, waveform = (orders.subcarriers(values, scenario) for values in (self.echo, self.waveform))
        other_rows = scenario.assist_rows if scenario.echo_receiver == "assist" else scenario.main_rows
        if analog is None:
            waveform = orders.antennas(waveform, -2, scenario.main_rows)
            echo = orders.antennas(echo, -2, other_rows)
        else:  # the uplink's echo has one row for each RF chain, and F says which antennas those hear
            waveform = orders.antennas(waveform, -2, other_rows)
            analog = analog if self.analog_is_ours else orders.antennas(analog, -2, scenario.main_rows)
        # A subcarrier whose echo was blanked, as DC often is, tells nothing, whatever was sent on it.
        heard = echo.flatten(2).any(-1)
        if not heard.all():
            waveform = waveform * heard[..., None, None]
        return Echoes(scenario, echo.squeeze(1), analog, region, waveform)


def _lengths(shape: Shape, rows: Shape) -> list[int]:
    """The numbers of snapshots at which ``shape`` is matrices with these subcarriers and ``rows``, longest first."""
    return [size for size in sorted({1, *filter(None, shape)}, reverse=True) if fitting_orders(shape, (*rows, size))]


def _joined(arrays: dict[str, Tensor], rows: dict[str, Shape], parts: str | None) -> dict[str, Tensor]:
    """With real and imaginary parts joined. A waveform may be real, so it is joined only to match the echo."""
    echo, waveform = arrays["echo"], arrays["waveform"]
    split = None
    if not echo.imag.any():
        split = choose_split("the echo", tuple(echo.shape), parts, lambda shape: bool(_lengths(shape, rows["echo"])))
        echo = split.join(echo) if split else echo
        if parts is None:
            warn_if_real(echo, "the echo")
    elif parts is not None and waveform.imag.any():
        raise InputError("the echo and the waveform are complex already, so --parts does not apply")
    lengths, samples = _lengths(tuple(echo.shape), rows["echo"]), echo.numel() // math.prod(rows["echo"])

    def matches(shape: Shape) -> bool:
        sizes = set(lengths) & set(_lengths(shape, rows["waveform"]))
        return bool(sizes) and math.prod(shape) // math.prod(rows["waveform"]) in (samples, max(sizes))

    shape = tuple(waveform.shape)
    if not waveform.imag.any() and not matches(shape) and (found := splits(shape, matches)):
        # A square waveform can be split either way, and then follows the echo.
        follows = split and len(found) > 1 and split.axis in [each.axis for each in found]
        split = split if follows else choose_split("the waveform", shape, parts, matches)
        waveform = split.join(waveform) if split else waveform
    return {"echo": echo, "waveform": waveform}


def arrange_echo(scenario: Scenario, echo: Any, waveform: Any, parts: str | None = None) -> tuple[Tensor, Tensor]:
    """Both as (trials, subcarriers, antennas or chains, snapshots).

    The snapshots need not be the scenario's, and the subcarriers may include the band's empty ones.
    """
    if scenario.empty_subcarriers:
        with suppress(InputError):
            return arrange_echo(scenario.with_whole_grid(), echo, waveform, parts)
    arrays = {"echo": as_complex(echo, "echo"), "waveform": as_complex(waveform, "waveform")}
    sent = link_of(scenario).roles(scenario.main_antennas, scenario.other_antennas)[0]
    heard = link_of(scenario).roles(scenario.rf_chains, scenario.other_antennas)[1]
    band = (scenario.subcarriers,) * (scenario.subcarriers > 1)
    rows = {"echo": (*band, heard), "waveform": (*band, sent)}
    arrays = _joined(arrays, rows, parts)
    # The snapshots are the scenario's if that fits, and else the longest axis that does.
    fitting = set.intersection(*(set(_lengths(tuple(arrays[name].shape), rows[name])) for name in arrays))
    snapshots = scenario.snapshots if scenario.snapshots in fitting or not fitting else max(fitting)
    arranged = arrange_together(arrays, {name: (*count, snapshots) for name, count in rows.items()})
    for name, values in arranged.items():
        require_finite(values, name)
        if not values.flatten(1).any(-1).all():
            raise InputError(f"the {name} of some trial is zero throughout")
    return banded(arranged["echo"]), banded(arranged["waveform"])
