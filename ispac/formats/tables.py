"""Tables of numbers as spreadsheets and programming languages print them. Whatever is passed over is named."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ispac.errors import InputError, tell, warn
from ispac.formats.text import read_text

Row = tuple[int, list[str]]  # a line's number and its cells
_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_NUMBER = rf"[-+]?{_UNSIGNED}"
# From how languages print complex numbers to Python's form, without spaces or commas that would cut a cell.
_REWRITES = (
    (r"(?<=[\d.])(?:\*\^|[df](?=[-+]\d))", "e"),  # Mathematica's, Fortran's and Julia's exponents
    (rf"(?:\(|complex\[) *({_NUMBER}) *, *({_NUMBER}) *[)\]]", r"\1+\2j"),  # Eigen, C++, Octave and Mathematica
    (r"(?<=[\d.]) *([-+]) *([-+]?[\d.][\d.,]*(?:e[-+]?\d+)?)(?:f0)? *\*? *(?:im|[ij])\b", r"\1\2j"),
    (r"(?<=[\d.])f0\b", ""),
)
_SPREADSHEET_ERROR = re.compile(r"#(?:[^\s#]+[!?]|N/?[ADVB]|#{2,})|Err:\d+", re.IGNORECASE)
_UNIT_NAME = r"°|deg(?:rees?)?|rad(?:ians?)?|[kcm]?m|(?:kilo|centi|milli)?met(?:er|re)s?|ft|feet|λ|lambda"
_UNIT = re.compile(rf"[(\[]?(?:-*|{_UNIT_NAME}|units?|db)[)\]]?", re.IGNORECASE)
_QUANTITY = re.compile(rf"(.*[\d.]) *({_UNIT_NAME})", re.IGNORECASE)
_SPACE_BEFORE_UNIT = re.compile(rf"(?<=[\d.]) +(?=(?:{_UNIT_NAME})(?!\w))", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average|avg|median|all|Σ)\W*", re.IGNORECASE)
_DISPLAY = re.compile(rf"^ *(?:{_NUMBER} +\*|Columns? \d+.*) *$", re.IGNORECASE | re.MULTILINE)


def parse_number(cell: str) -> complex | None:
    """A real or complex number with ``i``, ``j`` or ``im`` and a decimal point or comma; None for anything else."""
    text = re.sub(r"\s*([-+*]|(?<=\d)(?=[ij]))\s*", r"\1", cell.strip().lstrip("'").lower())
    text = re.sub(r"\*?(?:im|[ij])(?=\)?$)", "j", text.replace(",", ".")).replace("+-", "-").replace("++", "+")
    # NumPy puts complex numbers in brackets. Around a real number they may be an accountant's minus sign.
    if "_" in text or ("(" in text and "j" not in text) or not re.search(r"\d|nan|inf", text):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def _number_and_unit(cell: str) -> tuple[str, str]:
    """ "5 mm" gives "5" and "mm". Any other cell stays as it is, with no unit."""
    quantity = _QUANTITY.fullmatch(cell)
    if quantity and parse_number(quantity[1]) is not None:
        return quantity[1], quantity[2]
    return cell, ""


@dataclass(frozen=True)
class Table:
    header: list[str]  # the titles of the columns in ``rows``; empty without a header row
    units: list[str]  # the same from a row of units
    rows: list[list[complex]]
    lines: list[int]  # the number of each row's line
    words: dict[str, list[str]]  # the columns that hold no number, by their title
    numbered: int  # the line whose titles only number the columns, as a data frame's do; else 0
    cell_units: list[list[str]]  # the unit that stands in each cell of ``rows``, or ""


def counts_up(values: Any) -> bool:
    return len(values) > 1 and any(list(values) == list(range(first, first + len(values))) for first in (0, 1))


def _refuse_totals(path: Path, last: Row) -> None:
    for cell in filter(_TOTAL.fullmatch, last[1]):
        raise InputError(f"{path}, line {last[0]}: {cell!r} looks like a row of totals, not like data; delete that row")


def _plain_numbers(text: str) -> str:
    for pattern, plain in _REWRITES:
        text = re.sub(pattern, plain, text, flags=re.IGNORECASE)
    # A whole matrix in the brackets of Mathematica or NumPy, or in those of Julia or MATLAB.
    if matrix := re.fullmatch(r"\s*[{\[]\s*[{\[](.*)[}\]]\s*[}\]]\s*", text, re.DOTALL):
        return re.sub(r"[}\]] *,? *[{\[]", "\n", matrix[1].replace("\n", " "))
    if matrix := re.fullmatch(r"\s*(?:Complex\w*)?\[([^\[\]]*)\];?\s*", text):
        return matrix[1].replace(";", "\n")
    return text


def _cells(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", re.sub(r"[ \t]+", " ", text))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row)]


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's error, such as #DIV/0!, is a cell of data."""
    banner = not "".join(cells).strip("#")
    return cells[0].startswith(("#", "%")) and (banner or not _SPREADSHEET_ERROR.fullmatch(cells[0]))


def _split(path: Path, text: str) -> list[Row]:
    """By the first delimiter that gives numbers in most rows."""
    stated = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    text = text[stated.end() - 1 :] if stated else text
    try:
        splits = [_cells(text, delimiter) for delimiter in (stated[1] if stated else ";\t|, ")]
    except csv.Error as error:
        raise InputError(f"{path} is not valid CSV: {error}") from None

    def numbers(rows: list[Row]) -> int:
        data = [row for _, row in rows if not _is_comment(row)][:30]
        cells = [_number_and_unit(cell)[0] for row in data if len(row) > 1 for cell in row]
        return sum(parse_number(cell) is not None for cell in cells)

    # Commas are decimal commas if another delimiter also cuts the rows into numbers.
    marked = [rows for rows in splits[:3] if numbers(rows)]
    return max(marked or splits[3:] or splits, key=numbers)


def _headings(path: Path, above: list[Row], comments: list[Row], columns: list[int]) -> tuple[list[str], list[str]]:
    """The titles and the units of all columns, from the rows ``above`` the data. The other rows are named."""
    above, titles, units = list(above), [], []
    for line, cells in above:
        for cell in filter(_SPREADSHEET_ERROR.fullmatch, cells):
            raise InputError(f"{path}, line {line}: expected a number, found {cell!r}")
    if len(above) > 1 and all(map(_UNIT.fullmatch, above[-1][1][columns[0] :])):
        units = above.pop()[1]
    if above and len(above[-1][1]) > columns[-1] and sum(map(bool, above[-1][1])) >= min(2, len(columns)):
        titles = above.pop()[1]
    for line, cells in sorted(above + comments)[:10]:
        # A row that is as wide as the table, or is commented-out numbers, may have been meant as data.
        numbers = [parse_number(cell.lstrip("#% ")) is not None for cell in cells]
        doubtful = all(numbers) if _is_comment(cells) else any(numbers) and len(cells) > columns[-1]
        (warn if doubtful else tell)(f"{path}: line {line} is taken for a title or comment: {' '.join(cells)[:60]!r}")
    if len(above + comments) > 10:
        warn(f"{path}: {len(above + comments) - 10} more lines are taken for titles or comments")
    return titles, units


def read_table(path: Path, with_units: bool = False) -> Table:
    """The numbers of a CSV or text file. Only empty rows and columns are passed over without a word.

    ``with_units``, a cell may have a unit of length or angle after its number.
    """

    def number_in(cell: str) -> complex | None:
        return parse_number(_number_and_unit(cell)[0] if with_units else cell)

    text = read_text(path)
    if shown := _DISPLAY.search(text):
        raise InputError(f"{path} is a display of a matrix ({shown[0].strip()!r}); save the matrix itself instead")
    if with_units:
        text = _SPACE_BEFORE_UNIT.sub("", text)  # since spaces may also part the cells
    every = _split(path, _plain_numbers(text))
    rows, comments = ([row for row in every if _is_comment(row[1]) == wanted] for wanted in (False, True))
    width = max((len(cells) for _, cells in rows), default=0)
    values = [[number_in(cell) for cell in cells] + [None] * (width - len(cells)) for _, cells in rows]
    counts = [sum(value is not None for value in row) for row in values]
    if not any(counts):
        raise InputError(f"{path} holds no numbers")
    # A title may hold a number, such as a year. A row of data with a mistyped cell holds mostly numbers.
    most = max(counts)
    first = next(index for index, count in enumerate(counts) if 2 * count >= most)
    # Numbers over all columns but the first, which has numbers below, are a data frame's titles.
    framed = first + 1 < len(rows) and values[first][0] is None and values[first + 1][0] is not None
    numbered = rows[first][0] if framed and counts_up(values[first][1:]) else 0
    first += bool(numbered)
    if len(rows) > first + 1 and counts[-1]:
        _refuse_totals(path, rows[-1])
    columns = [column for column in range(width) if any(row[column] is not None for row in values[first:])]
    data = [(line, cells + [""] * (width - len(cells))) for line, cells in rows[first:]]
    for (line, cells), row in zip(data, values[first:], strict=True):
        for column in (column for column in columns if row[column] is None):
            found = repr(cells[column]) if cells[column] else "nothing"
            raise InputError(f"{path}, line {line}, column {column + 1}: expected a number, found {found}")
    headings = _headings(path, rows[:first], comments, columns)
    titles, units = (cells + [""] * width if cells else [] for cells in headings)
    wordy = [column for column in range(width) if column not in columns and any(cells[column] for _, cells in data)]
    return Table(
        [titles[column] for column in columns if titles],
        [units[column] for column in columns if units],
        [[value for value in row if value is not None] for row in values[first:]],
        [line for line, _ in data],
        {(titles and titles[c]) or f"number {c + 1}": [cells[c] for _, cells in data] for c in wordy},
        numbered,
        [[_number_and_unit(cells[column])[1] for column in columns] for _, cells in data],
    )
