"""The command that shows the whole chain."""

from typing import Any

import ispac
from ispac.cli import options as o


def _print_step(step: str, result: Any) -> None:
    """One step of the demo."""
    from ispac.cli.printing.designs import print_result
    from ispac.cli.printing.learning import print_dataset, print_evaluation, print_training
    from ispac.cli.printing.positions import print_positions

    print(f"\n== {step} ==", flush=True)
    printers: dict[str, Any] = {
        "design": print_result,
        "locate": print_positions,
        "generate": print_dataset,
        "train": print_training,
        "evaluate": print_evaluation,
    }
    printers[step.split()[0]](result)


def demo(seed: o.Seed = 0, out: o.Out = None) -> None:
    """Design both links, locate, generate, train and evaluate."""
    from ispac.studies.running.workers import one_thread

    with one_thread():
        places = ispac.demo(out=o.fresh_folder(out, "demo"), seed=seed, show=_print_step)
    print()
    for name, path in places.items():
        print(f"{name:20}{path}")
    print(f"Watch the training with: tensorboard --logdir {o.quoted(places['TensorBoard logs'])}")
