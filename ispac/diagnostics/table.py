"""The table of checks. Each has a condition, a message that names the cause, and a remedy.

The checks are grouped by what their conditions are given. To add one, write its condition in that subject's module,
and add a line here.
"""

from functools import partial

from ispac.diagnostics import (
    axes,
    channels,
    conventions,
    designs,
    echoes,
    scenario,
    searches,
    shapes,
    starts,
    subcarriers,
    trials,
)
from ispac.diagnostics.check import Check
from ispac.physics.fisher import GEOMETRY, REASONS
from ispac.positioning.likeliest import FALSE_ALARM

# A scenario. An estimate from a user's own echo depends only on the first of these two groups.
AXES = (
    Check(
        axes.turned_arrays,
        "{name}_positions_m lies {shape}, but here x is broadside, y runs along the array and z is up",
        "if your {axes[0]} is broadside and your {axes[1]} runs along the array, set {name}_axes={axes}; if the array "
        "really lies so, set {name}_axes=xyz",
    ),
    Check(
        axes.zenith_angles,
        "{key} counts from the horizon, so {degrees:g}° is nearly overhead",
        "if you meant a zenith angle, write 90° less that angle, which is {elevation:.4g}",
    ),
)
SCENARIO = (
    *AXES,
    Check(scenario.other_units, "{key} = {value} is in {unit}", "if you meant {meant}, write {converted}"),
    Check(
        scenario.cap_on_the_angle,
        'with objective = "angle", max_rcrb_m = {value:g} is in radians, which is {degrees:.3g}°',
        'to cap an error in metres, set objective = "position"',
    ),
    Check(
        scenario.loud_noise,
        "noise_dbm = {value} is in dBm, which is louder than any receiver",
        "a minus sign may be missing",
    ),
    Check(
        scenario.noise_density,
        "noise_dbm = {value} is in dBm over the whole band",
        "if you meant dBm/Hz, add 10·log10 of the bandwidth in Hz",
    ),
    Check(
        scenario.sparse_positions,
        "{key} is in metres, and spans {size:.3g} m",
        "it may be in millimetres or wavelengths",
    ),
    Check(
        scenario.grating_lobes,
        "the main array's spacing of {spacing:.2f} wavelengths gives grating lobes{way}{where}",
        "{cure} them",
    ),
    Check(
        scenario.loss_of_another_carrier,
        "the path loss is still that of 28 GHz, which makes {carrier:g} GHz look {loss:.1f} dB {way} than it is",
        'set path_loss = "carrier"',
    ),
    Check(
        scenario.far_field,
        "a target at {distance:g} m is beyond the Rayleigh distance ({rayleigh:.3g} m): its range barely shows",
        "a larger aperture_m or a band of subcarriers helps",
    ),
    Check(
        scenario.too_close_for_fresnel,
        "a target at {distance:g} m is too close for the Fresnel form",
        'set target_wavefront = "spherical"',
    ),
    Check(
        scenario.ambiguous_velocity,
        "the radial velocity is ambiguous: it repeats every {period:.3g} m/s, so {radial:g} m/s looks like a lower "
        "speed, and estimators take the one nearest to target_velocity_mps",
        "lower snapshot_us",
    ),
    Check(
        scenario.more_beams_than_chains,
        "the region is too wide for this array: it spans {beams:.0f} beamwidths, and {chains} RF chains cannot form "
        "that many beams, so parts of it get a poor bound",
        "lower target_spread_deg",
    ),
)

# The users' channels. The first group names the causes for which a draw can have no design at all.
HOPELESS = (
    Check(
        subcarriers.empty_subcarriers,
        "the channels are empty on subcarrier(s) {empty} (from 0) and on no other, as DC and guard subcarriers are, so "
        "no user can be served there",
        "{cure}",
    ),
    Check(channels.blocked_user, "user {users} has no channel in draw {draw} (all zeros){more}", "no power helps"),
    Check(
        channels.user_with_gaps,
        "user {users} has no channel on some subcarriers in draw {draw}{more}",
        "no power helps",
    ),
    Check(
        channels.twin_users,
        "users {users} have the same channel in draw {draw}, up to a factor{more}",
        "no power helps",
    ),
    Check(
        channels.too_few_dimensions,
        "the users' channels span only {rank} dimensions in draw {draw}, too few for their SINR targets{more}",
        "no power helps",
    ),
)
CHANNELS = (
    Check(
        channels.no_path_loss,
        "the channels seem to have no path loss (mean gain {level:.1f} dB, where users at 25 m and 28 GHz have -89 dB)",
        "{cure}",
    ),
    Check(
        channels.default_aperture,
        "the bound uses the default aperture of {aperture:g} m{carrier}, which the channels do not tell",
        "for your array set aperture_m or spacing_wavelengths, and carrier_ghz",
    ),
    Check(
        shapes.other_shape,
        "the channels do not fit the array that is assumed, so the bound may be far off. One direction explains "
        "{own:.0%} of a user's channel, but {best:.0%} if they are from {other}",
        "{cure}",
    ),
    Check(
        subcarriers.fft_order,
        "the subcarriers seem to be in FFT order, with DC first: {evidence}",
        "pass --subcarrier-order fft (in Python, subcarrier_order of ChannelFile), or drop it if you gave it",
    ),
    *HOPELESS,
)

# A user's start, and a design as a user gave it.
START = (
    Check(
        starts.in_degrees,
        "the start's phases seem to be in degrees, since they point at the target and the users only when read so",
        "they are taken as radians, so convert them with torch.deg2rad",
    ),
)
CONVENTION = (
    Check(
        conventions.fits_another_reading,
        "the design fits {meanings} far better than the way that it is read",
        "if its source has that, pass {options}",
    ),
)
STRUCTURE = (
    Check(
        designs.unit_modulus,
        "the entries of F have modulus 1, but 1/√M is expected, with M = {size}",
        "scale F by 1/√{size}{others}",
    ),
)

# Scored designs. These conditions yield one flag for each draw, which a long run stores as the bits of one number.
# So the order is part of the files' format, and a new check goes last.
_AMBIGUOUS = (
    "the range is ambiguous{among}: the delay repeats {period}, and the wavefront's curvature cannot tell one period "
    "from the next, so the bound holds only where the range is known to within a period"
)
_INFINITE = [
    Check(partial(designs.infinite_bound, reason=index), "the bound is infinite{among}: " + reason, "")
    for index, reason in enumerate(REASONS)
]
DARK = Check(
    designs.dark_target,
    f"the design barely lights the target{{among}} (a share under {designs.DIM_SHARE}), so estimators may miss the "
    "bound",
    "set min_target_share, for example to 0.1",
)
AMBIGUOUS = Check(designs.ambiguous_range, _AMBIGUOUS, "more subcarriers lengthen it")
DESIGNS = (
    Check(
        designs.bound_above_the_range,
        "the range bound is larger than the range itself{among}, so no range can be estimated",
        "a stronger echo, a larger aperture_m or a nearer target helps",
    ),
    DARK,
    Check(
        designs.weak_probe,
        "the probe must be weak{among}, because a user stands in or near the region or its grating lobe, and must keep "
        "its SINR wherever the target is",
        "the bound suffers, and cancel_echo = true removes the conflict",
    ),
    *_INFINITE[:GEOMETRY],
    Check(
        designs.nulled_target,
        "the analog combiner nulls the target{among}, so the bound holds only very near its position and estimators "
        "may miss it",
        "where that is to spare the users its echo, add an RF chain or set cancel_echo = true",
    ),
    Check(
        designs.too_many_streams,
        "the design sends more independent streams than there are snapshots{among}, so no waveform has its covariance "
        "and the bound is too low",
        "raise snapshots",
    ),
    *_INFINITE[GEOMETRY:],
    AMBIGUOUS,
    Check(
        designs.unsure,
        "the design may be far from the best{among}: it is well above its bound, and no second run confirmed it",
        "for more certainty pass --restarts, for example 100",
    ),
    Check(
        designs.blind_spots,
        "the region has blind spots{among}: narrow places where the bound is far above its mean, so that the mean and "
        "the worst bound may both be higher than reported",
        "more rf_chains or a smaller region remove them",
    ),
    Check(
        designs.missed_by_rounding,
        "the rounding of single precision explains why the design is infeasible{among}",
        "compute it in complex128, or give its constraints a small margin",
    ),
)

# What one method made of a run's draws.
OUTCOME = (
    Check(
        designs.not_found,
        "{method} found no feasible design{among}, though one is not ruled out",
        "--method direct often finds one{fallback}",
    ),
    Check(
        designs.broken_constraints,
        "the design by {method} is infeasible, and does not count; it breaks these constraints: {broken}",
        "{remedy}",
    ),
)

# A search for the target.
PERIODS = (
    Check(
        searches.repeating_delay,
        _AMBIGUOUS,
        "more subcarriers lengthen it, and a --range that is narrower than it removes the doubt",
    ),
)
ALIASES = (
    Check(
        searches.mirror_image,
        "all antennas are at one height, so a target and its mirror image give the same echo",
        "narrow --elevation",
    ),
    Check(
        searches.aliases_in_elevation,
        "the searched elevations hold aliases, which lie {period:.3g} apart in sinφ",
        "narrow --elevation",
    ),
    Check(
        searches.aliases_in_angle, "the sector holds {kind}: {where}", "narrow --sector to under {width:.3g} in sinθ"
    ),
)
EDGES = (
    Check(
        searches.peak_on_the_edge,
        "the peak lies on the edge of the search, at {place}, in {count} of {trials} trials",
        "the target may be outside, so widen or move {option}",
    ),
)

# A user's own echo, and the estimates from it.
READING = (
    Check(
        echoes.fits_another_reading,
        "the echo fits {meanings}: a target then explains {best:.1%} of it{left}, and as it is read {own:.1%}",
        "{withheld}pass {options}{unless}",
    ),
)
FIT = (
    Check(
        searches.too_few_beams,
        "no {names} can be given{among}, because {cause}, so every range gives the same echo up to a gain",
        "more beams than targets are needed",
    ),
    Check(
        searches.too_weak_to_place,
        "no {names} can be given{among}, because the echo is too weak, or the target too far away, for that to show",
        "more snapshots or a larger aperture help",
    ),
    Check(
        searches.target_elsewhere,
        "no target was found in the sector {region}{among}: an estimate there does not fit the echo, which a target at "
        "{angle:.2f}° and {distance:.3g} m explains",
        "move --sector or --range",
    ),
    Check(
        searches.no_target,
        "no target was found{among}: no position explains more of the echo than noise would, at a false-alarm rate of "
        f"{FALSE_ALARM:g}",
        "if there is one, check the waveform and the array's keys",
    ),
    Check(
        searches.fewer_targets,
        "fewer targets were found than the scenario lists{among}",
        "the others' estimates are NaN",
    ),
    Check(
        searches.unexplained_echo,
        "the estimate does not fit the whole echo{among}: more than noise is left",
        "look for another target, clutter, users, or an array that differs from the scenario's",
    ),
    Check(searches.off_the_peak, "the estimate misses the likelihood's peak by more than noise would{among}", "{cure}"),
)

# Simulated trials.
TRUTH = (
    Check(
        trials.outside_the_search,
        "the target at {angle:.4g}° and {distance:.4g} m is outside the searched sector ({region}){share}, so it "
        "cannot be found",
        "widen or move {option}",
    ),
    Check(
        trials.outside_the_velocities,
        "the velocity is ambiguous: {speed:.4g} m/s is outside the {low:.4g} to {high:.4g} m/s that the snapshots tell "
        "apart",
        "move target_velocity_mps, or lower snapshot_us",
    ),
)
HONESTY = (
    Check(
        trials.below_the_bound,
        "the estimator {estimator} seems to know the truth. Its error is {errors}, which is too far below the bound to "
        "be honest. It may use the scenario's target or the search's centre, or pool the trials",
        "draw the truth anew for each trial, with --true-spread DEG,M in locate, or with a region (target_spread_deg "
        "and target_spread_m) in a sweep",
    ),
)
EXCESS = (
    Check(
        trials.explained_excess,
        "the error is {ratio:.3g} times the root CRB, because {cause}",
        "with {setting} it was {mended_ratio:.2g} times in {trials} trials",
    ),
    Check(
        trials.unexplained_excess,
        "the error is {ratio:.3g} times the root CRB, and none of the usual remedies helped",
        "look at positions.png for rival peaks and for a bias",
    ),
)
