"""``design``: optimise for drawn channels, for users at given positions, or for the caller's channels."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from torch import Tensor

from ispac.errors import InputError, Progress, require_choice, require_count, require_seed, warn
from ispac.files.axes import as_real
from ispac.files.channels import fit_scenario, given_channels
from ispac.files.output import PathLike, require_unused, result_folder
from ispac.files.positions import given_positions
from ispac.files.results import result_arrays
from ispac.optimize.result import Result
from ispac.physics.system import Draws
from ispac.scenario import Scenario, ScenarioLike, as_scenario
from ispac.studies.designing.advice import advise_on_channels, advise_on_draws, advise_on_scenarios, doubts_of
from ispac.studies.designing.report import write_design, write_pictures
from ispac.studies.designing.solve import Method, Start, require_solvable, require_tolerance, solve, start_model
from ispac.studies.designing.unused import Source, warn_of_idle_among

SizeCheck = Callable[[Scenario, int], None]


def _drawn(scenario: Scenario, count: int | None, positions: Any, seed: int, require_size: SizeCheck) -> Draws:
    places = None if positions is None else given_positions(positions)
    count = (1 if places is None else len(places)) if count is None else count
    require_count("count", count)
    if places is not None:
        scenario = fit_scenario(scenario, places.shape[1], "the positions")
        if len(places) not in (1, count):
            raise InputError(f"the positions hold {len(places)} draws, but count is {count}")
    require_size(scenario, count)
    return Draws.drawn(scenario, range(count), seed, places)


def _given(scenario: Scenario, channels: Any, require_size: SizeCheck) -> tuple[Draws, dict[str, Any] | None]:
    values, record = given_channels(channels, scenario)
    scenario = fit_scenario(scenario, values.shape[1], "the channels")
    require_size(scenario, len(values))
    return Draws.of(scenario, values.detach()), record


def _warn_of_idle_options(scenario: Scenario, refine: bool, **options: Any) -> None:
    if scenario.fully_digital:
        idle: tuple[str, ...] = ("start", "model", "analog_step")
        reason = "a fully digital array has no phases to choose"
    else:
        idle, reason = () if refine else ("analog_step",), "--no-refine keeps the phases"
    for name in idle:
        if options.get(name) is not None:
            warn(f"--{name.replace('_', '-')} has no effect: {reason}")


def _start_phases(start: Any, draws: Draws) -> Tensor:
    phases = as_real(start, "start").detach().to(draws.channels.device)
    shape = draws.scenario.phase_shape
    if phases.shape not in (shape, (1, *shape), (len(draws), *shape)) or not phases.isfinite().all():
        raise InputError(f"start must be a name, or finite phases of shape {(len(draws), *shape)}")
    return phases.expand(len(draws), *shape).flatten(1)


def design(
    scenario: ScenarioLike = None,
    channels: Any = None,
    *,
    count: int | None = None,
    positions: Any = None,
    method: Method = "direct",
    start: Start | Any = "auto",
    model: PathLike | None = None,
    refine: bool = True,
    analog_step: str | None = None,
    digital_step: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    tolerance: float | None = None,
) -> Result:
    """The design with the lowest CRB under the SINR, power and unit-modulus constraints, for each draw.

    ``channels`` is a NumPy or torch array (B, K, N_a) or a file. Without it, ``count`` draws are made, with
    the users at ``positions`` if given. ``start`` is a name or phases (B, N_a). ``analog_step`` ("local" or
    "sdr") and ``digital_step`` ("exact" or "sca") choose pdd-ao's inner steps. With a
    ``tolerance`` such as 0.01, direct stops about that far above its optimum.
    """
    scenario, record = as_scenario(scenario), None
    require_seed(seed)
    require_unused(out, overwrite)
    if isinstance(start, str):
        require_choice("start", start, get_args(Start))
    if tolerance is not None:
        require_tolerance(tolerance, method, refine)
    steps: dict[str, Any] = {
        name: step for name, step in (("analog_step", analog_step), ("digital_step", digital_step)) if step
    }
    require_size = partial(require_solvable, method=method, refine=refine, **steps)
    if channels is None:
        draws = _drawn(scenario, count, positions, seed, require_size)
    elif count is None and positions is None:
        draws, record = _given(scenario, channels, require_size)
    else:
        raise InputError("--channels already fixes the draws, so it goes with neither --count nor --positions")
    scenario = draws.scenario
    begin: Start | Tensor = start if isinstance(start, str) else _start_phases(start, draws)  # type: ignore[assignment]
    network = start_model(scenario, begin, model)

    source: Source = ("drawn" if positions is None else "placed") if channels is None else "file" if record else "array"
    warn_of_idle_among([scenario], source)
    _warn_of_idle_options(
        scenario, refine, start=None if isinstance(start, str) and start == "auto" else start, model=model, **steps
    )
    advise_on_scenarios([scenario])
    advise_on_channels(draws.channels, scenario, source)
    result = solve(draws, method, begin, network, refine, seed, progress, tolerance, **steps)
    advise_on_draws(doubts_of(draws, result.design, result.score), result.status, method)
    if out is not None:
        settings = {"seed": seed, "method": method, "refine": refine, "model": model, "tolerance": tolerance, **steps}
        settings |= {"read": {"channels": record}} if record else {}
        _write(result, settings | {"start": start if isinstance(start, str) else "given"}, out, overwrite)
    return result


def _write(result: Result, settings: dict[str, Any], out: PathLike, overwrite: bool) -> None:
    arrays = result_arrays(result, settings["method"])
    if result.history.numel():
        arrays["history"] = result.history.numpy(force=True)
    totals = {"solve_seconds": result.seconds.sum(), "status_counts": Counter(result.status)}
    with result_folder(out, overwrite) as folder:
        write_design(folder, "design", result.draws.scenario, result.score, arrays, settings | totals)
        write_pictures(folder, result, settings["seed"])
