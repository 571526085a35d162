"""The command that shows the whole chain."""

import math
from typing import Any

import ispac
from ispac.cli import options as o


def _design(result: Any) -> None:
    from ispac.cli.printing.designs import explain_missing

    if result.feasible.any():
        first = result.score[result.feasible]
        (angle, distance), sinr = first.mean_rcrb[0].tolist(), float(10 * first.worst_sinr[0].min().log10())
        print(f"The root CRB is {100 * distance:.3g} cm in range and {math.degrees(angle):.2g}° in angle.", end=" ")
        print(f"Every user has an SINR of at least {sinr:.1f} dB.")
        explain_missing(result)
    else:
        print("No design meets the SINR targets on these channels; try another --seed.")


def _positions(found: Any) -> None:
    summary = found.summary
    error, ratio = 100 * summary["rmse_range_m"], summary["ratio_range_m"]
    print(f"Over {summary['trials']} trials the range is {error:.3g} cm off, which is {ratio:.2f} times the root CRB.")
    if frames := summary.get("frames"):
        widths = ", then ".join(f"±{frame['spread_m']:.2g} m" for frame in frames)
        print(f"The frames were designed for {widths} in range.")


def _print_step(step: str, result: Any) -> None:
    from ispac.cli.printing.evaluation import print_answer
    from ispac.cli.printing.learning import print_training

    printers: dict[str, Any] = {
        "design": _design,
        "locate": _positions,
        "generate": lambda dataset: print(f"{len(dataset)} rows were labelled by {dataset.settings['method']}."),
        "train": print_training,
        "evaluate": print_answer,
    }
    print(f"{step.capitalize()}: ", end="")
    printers[step.split()[0]](result)
    print(flush=True)


def demo(seed: o.Seed = 0, out: o.Out = None, overwrite: o.Overwrite = False) -> None:
    """Design both links, locate, generate, train and evaluate."""
    from ispac.studies.running.workers import one_thread

    with one_thread():
        places = ispac.demo(out=o.fresh_folder(out, "demo"), seed=seed, show=_print_step, overwrite=overwrite)
    for name, path in places.items():
        print(f"{name:20}{path}")
    print(f"Watch the training with: tensorboard --logdir {o.quoted(places['TensorBoard logs'])}")
