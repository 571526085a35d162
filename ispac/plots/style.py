"""One look for all plots: a journal column wide, and legible in greyscale and to the colour-blind."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from ispac.formats.output import write_bytes, write_csv

WIDTH = 3.5  # inches
DOTS_AN_INCH = 220
# Okabe and Ito's palette, in an order in which neighbours also differ in brightness.
COLOURS = ("#0072B2", "#E69F00", "#000000", "#56B4E9", "#D55E00", "#009E73", "#CC79A7", "#777777")
LINES: tuple[Any, ...] = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_SETTINGS: Any = {
    **dict.fromkeys(("font.size", "axes.titlesize", "axes.labelsize"), 8),
    **dict.fromkeys(("legend.fontsize", "xtick.labelsize", "ytick.labelsize"), 7),
    **{"lines.linewidth": 1.1, "lines.markersize": 3.5, "axes.linewidth": 0.6, "axes.titlepad": 3, "grid.alpha": 0.3},
    **{"legend.frameon": False, "legend.columnspacing": 1.0, "axes.formatter.useoffset": False},
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.parse_math": False,  # a user's text stays text
}


def styled() -> Any:
    """A context and a decorator, inside which figures get the look."""
    return matplotlib.rc_context(_SETTINGS)


@dataclass(frozen=True)
class Plot:
    figure: Figure
    rows: Sequence[Mapping[str, Any]]  # the numbers that it shows


def column_figure(height: float) -> Figure:
    return Figure((WIDTH, height), dpi=DOTS_AN_INCH, layout="constrained")


def rows_of(**columns: Any) -> list[dict[str, Any]]:
    """Rows from columns that broadcast against each other."""
    flat = [values.ravel().tolist() for values in np.broadcast_arrays(*columns.values())]
    return [dict(zip(columns, row, strict=True)) for row in zip(*flat, strict=True)]


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """For a logarithmic axis: a few round numbers, with as many digits as it takes to tell them apart."""
    decades = np.log10(high / low)
    if decades < 0.7:
        ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high))
    else:
        powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1, max(1, decades // 4))
        ticks = np.outer(powers, (1, 2, 5) if decades < 1.8 else (1, 3) if decades < 2.6 else (1,)).ravel()
    axis.set_major_locator(FixedLocator([tick for tick in ticks.tolist() if low <= tick <= high]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.8g}"))
    axis.set_minor_locator(NullLocator())


def write_plot(folder: Path, name: str, plot: Plot) -> None:
    """As NAME.png, as NAME.pdf, and its numbers as NAME.csv."""
    with styled():
        for kind, facts in (("png", {}), ("pdf", {"CreationDate": None})):
            plot.figure.savefig(content := io.BytesIO(), format=kind, metadata=facts)
            write_bytes(folder / f"{name}.{kind}", content.getvalue())
            plot.figure.set_layout_engine("none")  # the second takes the first one's layout
    write_csv(folder / f"{name}.csv", plot.rows)
