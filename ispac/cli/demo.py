"""The command that shows the whole chain."""

import ispac
from ispac.cli import options as o


def demo(seed: o.Seed = 0, out: o.Out = None) -> None:
    """Design both links, locate, generate, train and evaluate."""
    from ispac.cli.printing import print_step
    from ispac.studies.running.workers import one_thread

    with one_thread():
        places = ispac.demo(out=o.fresh_folder(out, "demo"), seed=seed, show=print_step)
    print()
    for name, path in places.items():
        print(f"{name:20}{path}")
    print(f"Watch the training with: tensorboard --logdir {o.quoted(places['TensorBoard logs'])}")
