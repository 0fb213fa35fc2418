"""Which columns of a sheet hold the ages, the times and the values."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from agepop.tables import names
from agepop.tables.messages import listed
from agepop.tables.numerals import is_numeral
from agepop.tables.sheet import Sheet
from agepop.tables.table import Table

ROW_NAMES = (
    "",
    "Unnamed: 0",
    "X",
    "...1",
    "rownames",
    "row.names",
    "index",
)  # as pandas and R come to call them


@dataclass(frozen=True)
class Columns:
    age: int | None
    time: int | None
    values: Sequence[int]
    by_period: bool
    """Whether the columns of values are periods. Otherwise there is just one."""

    @property
    def axes(self) -> list[int]:
        return [column for column in (self.age, self.time) if column is not None]


def choose_columns(sheet: Sheet, table: Table) -> Columns:
    """Return the columns that the table names, and find the others by themselves."""
    value, age, time = (
        None if name is None else sheet.find(name) for name in (table.column, table.age, table.time)
    )
    if age is None:
        age = _axis_column(sheet, "age", names.age_columns, taken={value, time})
    if value is None and time is None and (periods := _period_columns(sheet)):
        return Columns(age, None, periods, by_period=True)
    filters = {sheet.find(name) for name in table.where}
    if time is None:
        time = _axis_column(sheet, "time", names.time_columns, {value, age, *filters})
    if value is None:
        value = _only_value_column(sheet, taken={age, time, *filters})
    return Columns(age, time, [value], by_period=False)


def _axis_column(
    sheet: Sheet,
    key: str,
    named_as_axis: Callable[[Sequence[str]], list[int]],
    taken: Collection[int | None],
) -> int | None:
    found = named_as_axis(["" if i in taken else title for i, title in enumerate(sheet.header)])
    if len(found) > 1:
        raise sheet.fault(
            f"{len(found)} columns could give the {key}: {listed(sheet.header[i] for i in found)}. "
            f'Say which, with {key} = "...".'
        )
    return found[0] if found else None


def _period_columns(sheet: Sheet) -> list[int]:
    """Return the columns named as periods. A lone year is an ordinary column."""
    labels = {
        i: label for i, title in enumerate(sheet.header) if (label := names.period_label(title))
    }
    if len(labels) < 2 and not any("-" in label for label in labels.values()):
        return []
    for i, title in enumerate(sheet.header):
        if i not in labels and names.period_label(title[:4]):
            problem = "this is not a period. Name it like 2020 or 2020-2025, or remove it."
            raise sheet.fault(problem, column=i)
    return list(labels)


def _only_value_column(sheet: Sheet, taken: Collection[int | None]) -> int:
    free = [
        i
        for i, title in enumerate(sheet.header)
        if i not in taken and title and not (i == 0 and title in ROW_NAMES)
    ]
    found = [i for i in free if any(map(is_numeral, sheet.cells(i)))] or free
    if len(found) == 1:
        return found[0]
    if not found:
        raise sheet.fault(
            f"none of the columns {listed(sheet.header)} is left for the values. "
            'Add one, or name it with column = "...".'
        )
    raise sheet.fault(
        f"the values could be in any of {listed(sheet.header[i] for i in found)}. "
        'Say which, with column = "...".'
    )
