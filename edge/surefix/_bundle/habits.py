"""How a survey's files were written. A bundle keeps this, so that later tables are read in the same way."""

from typing import Annotated, Literal

import msgspec

DateOrder = Literal["day-first", "month-first"]
Pairs = tuple[tuple[str, str], ...]


class TableHabits(msgspec.Struct, frozen=True, omit_defaults=True):
    """Remembers the reading flags that a survey's files needed, such as the columns' roles and the scale.

    The bundle keeps them. Each is applied to a later table if it fits, and is never a reason to refuse that table.
    """

    columns: Pairs = ()  # role, and the column's name; in a file with no header, its number
    position_columns: Pairs = ()  # the same of a --positions file
    ignore: tuple[str, ...] = ()
    scale: Annotated[float, msgspec.Meta(gt=0)] | None = None  # metres per unit of x and y
    add_minus: bool = False
    faint_is_heard: bool = False  # the user said that a very common faint value is a reading, and not "not heard"
    sheet: str | None = None
    encoding: str | None = None
    dates: DateOrder | None = None
    width: int | None = None  # the number of columns, if there was no header
    floor_heights: tuple[float, ...] = ()  # metres, of floors 0, 1 and so on, if heights stood for floors
    rx_adj: tuple[tuple[str, float], ...] = ()  # each receiver, with the ESPresense `rxAdj` that its levels refer to
