"""Choose among the tables of a file, or the readings of a line, by the column names that are needed."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from sf_dask.errors import InputError

Picker = Callable[[Sequence[str]], Sequence[str]]
"""Of a table's column names, those to read. Raises `InputError` for a table that lacks any."""


class Named(Protocol):
    @property
    def names(self) -> list[str]: ...


T = TypeVar("T", bound=Named)


def first_fitting(tables: Iterator[T], pick: Picker, if_none: str) -> T:
    """The first table that has the needed columns. If there is none, the complaint is about the widest table."""
    complaints = [(-1, InputError(if_none))]
    for table in tables:
        try:
            pick(table.names)
        except InputError as error:
            complaints.append((len(table.names), error))
        else:
            return table
    raise max(complaints, key=lambda complaint: complaint[0])[1]


def fits(names: Sequence[str], pick: Picker) -> bool:
    """Whether these column names include the needed ones."""
    try:
        pick(names)
    except InputError:
        return False
    return True
