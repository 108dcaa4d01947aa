"""The options for reading a table: the user's flags, and what was learnt from reading the site's survey."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from surefix._base import Floats
from surefix._bundle import DateOrder, Pairs, TableHabits
from surefix._geometry import Crs


@dataclass(frozen=True)
class TableOptions:
    """Holds the options for reading a table.

    The fields up to `skip_bad_rows` are the user's flags. The command sets `habits` and the fields after it.
    """

    crs: Crs | None = None
    not_heard: tuple[float, ...] | None = None
    positions: Path | None = None
    encoding: str | None = None
    ignore: tuple[str, ...] = ()  # names or numbers of columns
    columns: Pairs = ()  # role, and the column's name or number
    scale: float | None = None  # metres per unit of x and y
    add_minus: bool = False
    sheet: str | None = None  # name or number
    dates: DateOrder | None = None
    only: Pairs = ()  # column, and the value that a row must have in it
    skip_bad_rows: bool = False
    habits: TableHabits = TableHabits()  # noqa: RUF009 (it is frozen)
    known_receivers: tuple[str, ...] = ()
    known_places: Floats | None = field(default=None, compare=False)  # (spots, 2) in the survey's coordinates
    keep_readings: bool = False  # if true, readings that share a time are not grouped into a scan
    is_one_of_several: bool = False  # if so, a flag may name a column that only another file has
    sets_radius: bool = True  # whether the labels set the radius; if not, doubtful positions draw no warning

    def like_survey(self, crs: Crs | None, habits: TableHabits | None = None) -> Self:
        """Return the options for a later file of the site, with the survey's `crs` and `habits`.

        A "local" `crs` is not passed on, because a later file in degrees would then be read as metres.
        """
        return replace(self, crs=self.crs or (None if crs == "local" else crs), habits=habits or self.habits)

    def for_other_files(self, crs: Crs | None, habits: TableHabits) -> Self:
        """Return the options for a command's other tables, such as its check walk, once its survey has been read.

        The flags that described the survey's file are dropped. The bundle remembers them as `habits`, which apply to
        another table only where they fit it.
        """
        remembered_roles = {role for role, _ in (*habits.columns, *habits.position_columns)}
        columns = tuple(choice for choice in self.columns if choice[0] not in remembered_roles)
        unflagged = replace(
            self, positions=None, columns=columns, scale=None, add_minus=False, sheet=None, is_one_of_several=True
        )
        return unflagged.like_survey(crs, habits)
