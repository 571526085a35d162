"""What `generate`, `train` and `evaluate` say of a dataset's labels that may be poor."""

from collections.abc import Mapping
from typing import Any

from ispac.errors import tell, warn
from ispac.files.dataset import POOR

# The entries of a dataset's tally that go into the summary of each run that uses its labels.
COUNTS = ("unsure_labels", "unsure_by_split", "unassessed_labels")
_EFFECTS = {
    "generate": "A dataset's rows have the mark as `unsure`",
    "train": "The losses that copy labels learn from them too, and the validation's ratios may look too good",
    "evaluate": "Where no start beats such a label, the ratios to the optimiser's CRB may look too good",
}


def report_labels(tally: Mapping[str, Any], command: str) -> dict[str, Any]:
    """Say in one statement how many labels may be poor, and return the counts for the command's summary.

    A label is marked unsure by its optimiser. One that is merely far above the fully digital bound is weaker evidence,
    since the best hybrid design of a hard draw is that far too. It is all there is for a method that marks nothing.
    """
    unsure, labels = tally["unsure_labels"], tally["labels"]
    statement = f"{unsure} of {labels} labels are marked unsure"
    if unsure:
        splits = ", ".join(f"{count} {split}" for split, count in tally["unsure_by_split"].items())
        statement += (
            f" ({splits}), so they may be far from the best design. {_EFFECTS[command]}. For surer labels, generate "
            "the dataset again with --overwrite and more --restarts, for example 20. With --restarts 0, no label gets "
            "the second run that would confirm it"
        )
    if tally["unassessed_labels"]:
        statement += (
            f". {tally['unassessed_labels']} cannot have the mark, since their method or their release of ispac does "
            "not set it"
        )
    if tally["poor_unmarked_labels"]:
        statement += (
            f". {tally['poor_unmarked_labels']} without the mark are over {POOR:g} times the fully digital bound, "
            "which on a hard draw even the best design is"
        )
    if unsure:
        warn(statement)
    else:
        tell(statement)
    return {name: tally[name] for name in COUNTS}
