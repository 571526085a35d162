"""Datasets and training runs."""

from pathlib import Path

from ispac.cli.printing.tables import counts
from ispac.files.dataset import Dataset
from ispac.formats.output import SUMMARY
from ispac.formats.text import read_json


def print_dataset(dataset: Dataset) -> int:
    """Returns the number of rows that have a design."""
    summary = read_json(dataset.path / SUMMARY)
    print(f"{len(dataset)} rows in {dataset.path}: {counts(summary['status_counts'])}")
    steps = "".join(f", {key.replace('_', ' ')} {summary[key]}" for key in summary if key.endswith("_step"))
    each = summary["label_seconds"] / len(dataset)
    print(f"{counts(summary['split_counts'])}; {each:.3g} s a label by {summary['method']}{steps}")
    if summary.get("over_bound", {}).get("median"):
        spread = ", ".join(f"{value:.3g} ({name})" for name, value in summary["over_bound"].items())
        print(f"Objective over the fully digital bound: {spread}")
    return sum(summary["status_counts"].get(name, 0) for name in ("converged", "budget"))


def print_training(model: Path) -> None:
    summary = read_json(model.parent / SUMMARY)
    median, p90, feasible = (
        summary["metrics"][f"validation/{name}"]
        for name in ("crb_over_label_median", "crb_over_label_p90", "feasible_share")
    )
    print(
        f"Best epoch {summary['best_epoch']}: validation CRB over the label's "
        f"{median:.3f} (median), {p90:.3f} (90th percentile); {feasible:.1%} feasible"
    )
    print(f"The model is {model}")
