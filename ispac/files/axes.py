"""Which axis of a user's array is which. Singleton axes are ignored, and draws may come first or last."""

import itertools
import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from ispac.errors import InputError, warn

ROLES = ("draw", "user", "antenna", "subcarrier")
SUM = "sum"  # for an axis whose entries add up, as the paths of a ray tracer do
# Orders of (draw, row, column, subcarrier): the documented one, MATLAB's, and their transposes; then the same with the
# subcarriers at the other end.
ORDERS = (
    *((0, 3, 1, 2), (1, 2, 3, 0), (0, 3, 2, 1), (2, 1, 3, 0)),
    *((0, 1, 2, 3), (3, 1, 2, 0), (0, 2, 1, 3), (3, 2, 1, 0)),
)
ALL_ORDERS = (*ORDERS, *itertools.permutations(range(4)))  # a cell's axis may stand anywhere
DOCUMENTED = ORDERS[0]

Matrix = tuple[int, ...]  # the shape of one draw: its rows and columns, after any subcarriers
Order = tuple[int, ...]


def _sizes(shape: tuple[int, ...], matrix: Matrix) -> tuple[int, ...]:
    cells = math.prod(matrix)
    rest = math.prod(filter(None, shape)) // math.prod(filter(None, matrix))
    return (math.prod(shape) // cells if cells else rest, *matrix[-2:], math.prod(matrix[:-2]))


def fitting_orders(shape: tuple[int, ...], matrix: Matrix, orders: Sequence[Order] = ORDERS) -> list[Order]:
    """Those of the ``orders`` in which ``shape`` is one or more matrices of the size ``matrix``."""
    sizes, squeezed = _sizes(shape, matrix), [size for size in shape if size != 1]
    return [order for order in orders if sizes[0] and [sizes[a] for a in order if sizes[a] != 1] == squeezed]


def distinct_readings(shape: tuple[int, ...], matrix: Matrix, orders: Sequence[Order] = ORDERS) -> dict[str, Order]:
    """The fitting orders that differ in effect, by the names of the axes that are longer than one."""
    sizes = _sizes(shape, matrix)
    fitting = fitting_orders(shape, matrix, orders)
    return {",".join(ROLES[a] for a in order if sizes[a] != 1): order for order in fitting}


def arrange(values: Tensor, matrix: Matrix, order: Order) -> Tensor:
    """``values`` as (draws, *matrix)."""
    sizes = _sizes(tuple(values.shape), matrix)
    return (
        values.reshape([sizes[axis] for axis in order])
        .permute([order.index(a) for a in DOCUMENTED])
        .squeeze(1)
        .contiguous()
    )


def named_axes(shape: tuple[int, ...], axes: str) -> list[str | int] | None:
    """For each axis, its role, SUM or the index to take along it; None if ``axes`` does not fit ``shape``."""
    names = [name.strip().lower().removesuffix("s") for name in axes.split(",")]
    if len(names) == sum(size != 1 for size in shape) != len(shape):
        rest = iter(names)
        names = ["0" if size == 1 else next(rest) for size in shape]
    roles = {name for name in names if name in ROLES}
    picks = [name == SUM or (name.isdecimal() and int(name) < size) for name, size in zip(names, shape, strict=False)]
    if len(names) != len(shape) or len(roles) + sum(picks) != len(names) or "antenna" not in roles:
        return None
    return [int(name) if name.isdecimal() else name for name in names]


def axes_of(shape: tuple[int, ...], matrix: Matrix, order: Order) -> list[str | int]:
    """The same for an ``order`` that fits."""
    sizes = _sizes(shape, matrix)
    roles = iter(ROLES[axis] for axis in order if sizes[axis] != 1)
    return [0 if size == 1 else next(roles) for size in shape]


def arranged_shape(shape: tuple[int, ...], axes: Sequence[str | int]) -> tuple[int, ...]:
    return tuple(shape[axes.index(role)] if role in axes else 1 for role in ROLES)


def arrange_named(values: Tensor, axes: Sequence[str | int]) -> Tensor:
    """``values`` as (draws, users, antennas), with any subcarriers second."""
    roles = [axis for axis in axes if axis in ROLES]
    kept = (
        values.sum([place for place, axis in enumerate(axes) if axis == SUM], keepdim=True) if SUM in axes else values
    )
    kept = kept[tuple(slice(None) if axis in ROLES else axis if isinstance(axis, int) else 0 for axis in axes)]
    kept = kept.permute([roles.index(role) for role in ROLES if role in roles])
    return kept.reshape(arranged_shape(tuple(values.shape), axes)).permute(DOCUMENTED).squeeze(1).contiguous()


def _transposes(order: Order) -> bool:
    return order.index(2) < order.index(1)


def arrange_together(arrays: Mapping[str, Tensor], shapes: Mapping[str, Matrix]) -> dict[str, Tensor]:
    """Arrays that belong together, each as (draws, *shape). One that has a single draw is repeated.

    Sizes alone cannot tell a square matrix from its transpose, so it follows the others. The channels do
    not count, since many write them as columns beside matrices that are not transposed.
    """
    options = {name: fitting_orders(tuple(values.shape), shapes[name]) for name, values in arrays.items()}
    for name, orders in options.items():
        if not orders:
            raise InputError(
                f"{name} has shape {tuple(arrays[name].shape)}, but the scenario needs {shapes[name]} for each "
                "draw; check link, main_antennas, rf_chains, assist_antennas, users and subcarriers"
            )

    def votes(order: Order) -> tuple[int, int, bool, int]:
        alike = [name for name, orders in options.items() if _transposes(order) in map(_transposes, orders)]
        by_draws = sum(order.index(0) in [o.index(0) for o in orders] for orders in options.values())
        return (
            by_draws,
            len(set(alike) - {"channels"}),
            not _transposes(order),
            sum(order in each for each in options.values()),
        )

    chosen = {name: max(orders, key=votes) for name, orders in options.items()}
    known = {name: set(map(_transposes, orders)) for name, orders in options.items() if name != "channels"}
    squares = [name for name, ways in known.items() if len(ways) > 1 and min(shapes[name][-2:]) > 1]
    if squares and {True} in known.values() and {False} in known.values():
        warn(f"some arrays are transposed and some are not; the square {', '.join(squares)} is taken as it is stored")
    arranged = {name: arrange(values, shapes[name], chosen[name]) for name, values in arrays.items()}
    counts = {name: len(values) for name, values in arranged.items()}
    if len(set(counts.values()) - {1}) > 1:
        raise InputError(
            "the arrays differ in their number of draws: " + ", ".join(f"{n} has {c}" for n, c in counts.items())
        )
    return {name: values.expand(max(counts.values()), *values.shape[1:]) for name, values in arranged.items()}


def require_finite(values: Tensor, name: str, first_draw: int = 0) -> None:
    """``values`` are (draws, rows, columns), with any subcarriers second."""
    if not values.isfinite().all():
        draw, *_, row, column = (~values.isfinite()).nonzero()[0].tolist()
        raise InputError(
            f"{name} holds NaN or infinity, first in draw {first_draw + draw}, row {row}, column {column} (from 0)"
        )
