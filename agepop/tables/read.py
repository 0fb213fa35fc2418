"""From a table as a model states it to its values."""

from pathlib import Path

import numpy as np

from agepop.tables import meanings, survivorship
from agepop.tables.files import read_sheet
from agepop.tables.frames import sheet_of
from agepop.tables.grid import Grid, arrange
from agepop.tables.merging import merge_equal_steps
from agepop.tables.messages import listed
from agepop.tables.sheet import Sheet
from agepop.tables.table import Table
from agepop.tables.values import Piecewise, Pulses


def read_table(
    table: Table, *, folder: Path, max_age: float | None, used_as: str | None = None
) -> Piecewise | Pulses:
    """Read a table's data, or its file, whose path is relative to `folder`.

    `max_age` is the greatest age at which the model can use the table, or None if there is no
    fixed one. It only decides whether a missing `open` is moot. `used_as` names what the values
    are, such as "mortality", if that cannot be negative.
    """
    if table.file is None:
        sheet = sheet_of(table.data)
    else:
        path, expected = Path(folder, table.file), table.named_columns
        sheet = read_sheet(path, expected=expected, source=table.file, worksheet=table.sheet)
    return values_from_sheet(sheet, table, max_age=max_age, used_as=used_as)


def values_from_sheet(
    sheet: Sheet, table: Table, *, max_age: float | None, used_as: str | None = None
) -> Piecewise | Pulses:
    """Do as `read_table` does, with cells that are already at hand."""
    grid = arrange(sheet, table)
    if used_as:
        _check_not_negative(grid, used_as)
    try:
        with np.errstate(all="raise", under="ignore"):
            _check_classes_have_width(grid)
            return merge_equal_steps(_interpret(grid, table, max_age))
    except FloatingPointError:
        raise sheet.fault(
            "its ages, times or values are out of range for double precision. Rescale them."
        ) from None


def _interpret(grid: Grid, table: Table, max_age: float | None) -> Piecewise | Pulses:
    if grid.ages is None:
        _check_needs_no_ages(grid, table)
    elif table.as_ == "survivorship":
        return survivorship.hazard(grid, grid.ages, table.interpolate)
    elif table.as_ == "pulses":
        return meanings.pulses(grid, grid.ages, table, max_age)
    if table.as_ == "counts":
        return meanings.counts(grid, table)
    return meanings.rates(grid, table, max_age)


def _check_not_negative(grid: Grid, used_as: str) -> None:
    for period, i in np.argwhere(grid.values < 0):
        raise grid.fault(
            period,
            i,
            f"{grid.values[period, i]:.10g} is out of range: {used_as} cannot be below 0. "
            "Correct it, or fill in the value if this is a code for a missing one.",
        )


def _check_classes_have_width(grid: Grid) -> None:
    ages = grid.ages
    age_edges = np.append(ages.starts, ages.end) if ages and ages.end is not None else np.empty(0)
    widths = np.concatenate([np.diff(age_edges), np.diff(grid.time_edges)])
    if not (np.isfinite(widths) & (widths > 0)).all():
        raise FloatingPointError


def _check_needs_no_ages(grid: Grid, table: Table) -> None:
    if table.open:
        need = "open = true"
    elif table.as_ == "rates" or (table.as_ == "counts" and grid.time_edges.size):
        return
    else:
        need = f'as = "{table.as_}"'
    raise grid.sheet.fault(
        f"{need} needs ages, and no column among {listed(grid.sheet.header)} is named as such. "
        'Name it with age = "...".'
    )
