"""A user's channels, from a file or an array."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ispac.errors import InputError, tell, warn
from ispac.files.axes import SUM, arrange_named, arranged_shape
from ispac.files.conventions import Convention, require_convention
from ispac.files.layout import BAND_HINT, Fit, choose_variable
from ispac.files.orders import MEANINGS, AntennaOrder, Orders, SubcarrierOrder
from ispac.files.pools import files_of, from_files, grouped, pool_of
from ispac.files.rows import ChannelRows
from ispac.formats.antennas import stored_antennas
from ispac.formats.arrays import ArrayFile
from ispac.formats.output import PathLike
from ispac.formats.tensors import as_complex
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.scenario.geometry import in_our_axes


@dataclass(frozen=True)
class ChannelFile:
    """A file of channels, and how to read it. ``load_channels`` describes the fields."""

    path: PathLike
    variable: str | None = None
    axes: str | None = None
    convention: Convention = "transpose"
    parts: str | None = None
    group: bool = False
    antenna_order: AntennaOrder = "columns"
    subcarrier_order: SubcarrierOrder = "rising"

    @property
    def orders(self) -> Orders:
        return Orders(self.antenna_order, self.subcarrier_order)

    def __repr__(self) -> str:
        """A run's default folder is named after this text, so the orders are in it only if they are not ours."""
        shown = {name: getattr(self, name) for name in ("path", "variable", "axes", "convention", "parts")}
        fields = ", ".join(f"{name}={value!r}" for name, value in (shown | self.orders.unusual()).items())
        return f"ChannelFile({fields})"


def _compare_antennas(file: ArrayFile, scenario: Scenario, orders: Orders) -> None:
    if (theirs := stored_antennas(file, named_only=True)) is None or len(theirs) != scenario.main_antennas:
        return
    theirs = in_our_axes(theirs, scenario.main_axes or "xyz")[orders.antenna_places(len(theirs), scenario.main_rows)]
    apart = theirs - scenario.main_array.positions
    if (off := float(abs(apart - apart.mean(0)).max())) > scenario.wavelength / 16:
        warn(
            f"the channels do not fit the array that is assumed: {file.path} puts its antennas up to {off:.2g} m from "
            "those; give that file as main_positions_m, or set main_rows and spacing_wavelengths"
        )


def _open_file(source: ChannelFile, scenario: Scenario) -> ChannelRows:
    file = ArrayFile(source.path)
    variable = source.variable or choose_variable(file, scenario, source.axes)
    item, name = file.numeric(variable), f"{file.spelt(variable)} in {file.path}"
    fit = Fit(scenario, source.axes, item.stacked, variable == "channels")
    if source.parts is not None and item.kind == "complex":
        raise InputError(f"{name} is complex already, so --parts does not apply")
    split = fit.split(name, item.shape, source.parts) if item.kind == "real" else None
    shape = split.halved(item.shape) if split else item.shape
    roles = fit.roles(name, shape)
    _compare_antennas(file, scenario, source.orders)
    whole = cache(partial(file.numbers, variable))

    def read(rows: slice) -> Tensor:
        # The draws and the picked indices are taken in the file, but for an axis that holds the parts.
        wanted = [
            rows if role == "draw" else slice(role, role + 1) if isinstance(role, int) else slice(None)
            for role in roles
        ]
        index = tuple(slice(None) if split and axis == split.axis else each for axis, each in enumerate(wanted))
        values = torch.from_numpy(file.numbers(variable, index) if item.part else whole()[index])
        values = split.join(values)[(*[slice(None)] * split.axis, wanted[split.axis])] if split else values
        channels = arrange_named(values, [0 if isinstance(role, int) else role for role in roles])
        return channels.conj().resolve_conj() if source.convention == "hermitian" else channels

    named = {
        "shape": item.shape,
        "variable": ",".join(file.pairs.get(variable, [variable])),
        "axes": ",".join(map(str, roles)),
    }
    return ChannelRows(
        name, arranged_shape(shape, roles), read, vars(source) | named | {"parts_axis": split and split.axis}
    )


def _is_pool_of_files(source: ChannelFile, scenario: Scenario) -> bool:
    """A folder of .npy files may also be the arrays of one file, among which one is the channels."""
    path = Path(source.path)
    if path.is_file() or not files_of(path):
        return False
    if not (path.is_dir() and any(path.glob("*.npy"))):
        return True
    file = ArrayFile(path)
    if source.variable is not None or "channels" in file or len(file.arrays) == 1:
        return False
    return all(
        Fit(pool_of(scenario, users=1), source.axes).allowed(file.variables[name].shape) for name in file.arrays
    ) and (len({file.variables[name].shape for name in file.arrays}) == 1)


def _open(source: ChannelFile, scenario: Scenario) -> ChannelRows:
    require_convention(
        source.convention,
        *("transpose", "hermitian"),
        otherwise="is for `score` and `locate --echo`; channels alone need hermitian",
    )
    if not _is_pool_of_files(source, scenario):
        if not source.group:
            return _open_file(source, scenario)
        try:
            return grouped(_open_file(source, pool_of(scenario, users=1)), scenario.users)
        except InputError:  # it may be in groups of another size already
            return grouped(_open_file(source, pool_of(scenario)), scenario.users)
    pool, names = from_files(
        Path(source.path), lambda file: _open_file(replace(source, path=file), pool_of(scenario, users=1))
    )
    one_draw = len(names) <= scenario.rf_chains and "users" not in scenario.model_fields_set
    whole = len(names) == scenario.users or (not source.group and (one_draw or pool.shape[0] > 1))
    return pool if whole else grouped(pool, scenario.users, names)


def _as_stored(values: Any, scenario: Scenario) -> ChannelRows:
    """With the antennas and the subcarriers in the source's order."""
    if isinstance(values, ChannelFile):
        rows = _open(values, scenario)
    else:
        tensor = as_complex(values, "channels")
        roles = Fit(scenario, documented=True).roles("channels", shape := tuple(tensor.shape))
        rows = ChannelRows("the channel array", arranged_shape(shape, roles), arrange_named(tensor, roles).__getitem__)
    if not rows.shape[0] or rows.shape[2] != scenario.main_antennas:
        raise InputError(
            f"{rows.name} has {rows.shape[0]} draws of {rows.shape[2]} antennas, "
            f"but main_antennas = {scenario.main_antennas}"
        )
    if rows.shape[3] != scenario.subcarriers:
        raise InputError(
            f"{rows.name} has {rows.shape[3]} subcarrier(s), but subcarriers = {scenario.subcarriers}{BAND_HINT}"
        )
    return rows


def _with_or_without_empty(values: Any, scenario: Scenario) -> ChannelRows:
    """A source may hold the band's empty subcarriers, or leave them out."""
    if scenario.empty_subcarriers:
        with suppress(InputError):
            return _as_stored(values, scenario.with_whole_grid())
    return _as_stored(values, scenario)


def open_channels(values: Any, scenario: Scenario, orders: Orders | None = None) -> ChannelRows:
    """A path, a ChannelFile, or an array in memory. The ``orders`` of a design that comes with them take precedence."""
    values = ChannelFile(values) if isinstance(values, str | os.PathLike) else values
    if orders is None:
        orders = values.orders if isinstance(values, ChannelFile) else Orders()
        orders.require_effect(scenario, with_assist=False)
    elif isinstance(values, ChannelFile):
        values = replace(values, **vars(orders))
    stored = _with_or_without_empty(values, scenario)

    def read(draws: slice) -> Tensor:
        return orders.channels(stored.read(draws), scenario)

    return replace(stored, shape=(*stored.shape[:3], scenario.subcarriers), read=read)


def tell_layout(rows: ChannelRows) -> None:
    if not rows.record:
        return
    axis, axes = rows.record["parts_axis"], rows.record["axes"]
    remarks = "" if axis is None else f", joining the real and imaginary parts on axis {axis}"
    if rows.shape[0] > 1 and "draw" in axes and not (rows.record["group"] or "files" in rows.record):
        remarks += (
            f", with axis {axes.split(',').index('draw')} (from 0) of its shape {rows.record['shape']} as the draws"
        )
        remarks += (
            "" if axes.startswith("draw") else f"; if those are paths, add them with --axes {axes.replace('draw', SUM)}"
        )
        remarks += BAND_HINT * (rows.shape[3] == 1 and not axes.startswith("draw") and len(rows.record["shape"]) > 3)
    remarks = f", on {rows.shape[3]} subcarriers" * (rows.shape[3] > 1) + remarks
    for order in Orders(rows.record["antenna_order"], rows.record["subcarrier_order"]).unusual().values():
        remarks += f"; it has {MEANINGS[order]}, and the results have them in ispac's order"
    tell("Read {} as {} draw(s) of {} user(s) and {} antennas{}".format(rows.name, *rows.shape[:3], remarks))


def fit_scenario(scenario: Scenario, users: int, source: str) -> Scenario:
    """``scenario`` with the number of users that ``source`` has, unless it was set to another."""
    if users == scenario.users:
        return scenario
    if "users" in scenario.model_fields_set:
        raise InputError(f"{source} has {users} users, but the scenario has users = {scenario.users}")
    fitted = scenario.replace(users=users)
    pool = (
        "; if they are a pool of users, --group makes draws of them" if (users, source) == (1, "the channels") else ""
    )
    warn(f"taking users = {users} from {source}{pool}")
    return fitted


def given_channels(
    values: Any, scenario: Scenario, orders: Orders | None = None
) -> tuple[Tensor, dict[str, Any] | None]:
    """All of them, as ``Draws`` has them. A file also gives a record of what was read."""
    rows = open_channels(values, scenario, orders)
    channels = rows.gained(slice(None), scenario)
    tell_layout(rows)
    rows.warn_if_real(channels)
    return channels, rows.record


def load_channels(
    path: PathLike,
    scenario: ScenarioLike = None,
    *,
    variable: str | None = None,
    axes: str | None = None,
    convention: Convention = "transpose",
    parts: str | None = None,
    group: bool = False,
    antenna_order: AntennaOrder = "columns",
    subcarrier_order: SubcarrierOrder = "rising",
) -> Tensor:
    """Channels (B, K, N_a) from a NumPy, MATLAB, Octave, HDF5 or text file, with ``channel_gain_db`` applied.

    In a band they are (B, M, K, N_a).
    ``axes`` names the array's axes, such as "antenna,user,draw". With the ``hermitian`` convention the file's
    user receives hᴴx, so its channels are conjugated. ``parts`` says how a real array holds real and imaginary
    parts: on an "axis" of 2, "stacked" or "paired"; or that it is just "real". With ``group`` the file is a pool of
    users, of which consecutive ones form the draws. So is a folder or a pattern with one file for each user.
    ``antenna_order`` says how the file numbers a panel: by "columns" or "rows" from the top, or by "columns-up" or
    "rows-up" from the bottom. With ``subcarrier_order="fft"`` its subcarriers begin with DC, as an FFT's output does.
    """
    file = ChannelFile(path, variable, axes, convention, parts, group, antenna_order, subcarrier_order)
    return given_channels(file, as_scenario(scenario))[0]
