"""Settles what each column of a table is: first by the flags, then by the survey's habits, then by its name."""

from dataclasses import dataclass, field
from itertools import islice

from surefix._base import InputError
from surefix._bundle import Pairs
from surefix._signals import receiver_key
from surefix_calibrator._tables.column import Column
from surefix_calibrator._tables.names import receiver_id, role_and_unit
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.roles import assign_roles
from surefix_calibrator._tables.sheet import Sheet
from surefix_calibrator._tables.slots import Slot, find_slots
from surefix_calibrator._tables.wording import flag, listed

PLACE_ROLES = ("x", "y", "longitude", "latitude", "position", "floor", "height", "building")

# A sample of the first rows shows what a column holds. Whether it is a receiver is decided later, from all rows.
_SAMPLE_ROWS = 2000
_SAMPLE_CELLS = 100_000
_FEWEST_SAMPLE_ROWS = 20
_COLUMNS_NAMED = 24


@dataclass
class Layout:
    """Says what each column is. A table with a `receiver` and an `rssi` is long; any other has `slots` or is wide."""

    columns: list[Column]
    has_header: bool
    roles: dict[str, Column] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # by role
    slots: list[Slot] = field(default_factory=list)
    signals: list[Column] = field(default_factory=list)  # of a wide table: those that may be receivers
    certain: list[Column] = field(default_factory=list)  # the `signals` that a flag or the bundle calls receivers
    ignored: list[Column] = field(default_factory=list)  # by a flag
    choices: list[tuple[str, Column]] = field(default_factory=list)  # the flags and habits that named a column
    unmatched: list[tuple[str, str]] = field(default_factory=list)  # the --column flags that matched no column
    is_beside_signals: bool = False  # whether this is a --positions file, whose flags also apply to the signals' table
    is_ragged: bool = False  # whether its first rows differ in length

    @property
    def is_long(self) -> bool:
        """Return whether each row is one reading."""
        return "receiver" in self.roles and "rssi" in self.roles

    @property
    def axes(self) -> tuple[str, ...]:
        """Return the roles that give this table's positions: x and y, longitude and latitude, or "position".

        The set with the most columns chosen by flags or habits wins. Ties go to the set with the most columns present,
        and then to the one with the most unambiguous names.
        """

        def claim(roles: tuple[str, ...]) -> tuple[int, int, int]:
            found = [self.roles[role] for role in roles if role in self.roles]
            chosen = sum(self.is_chosen(column) for column in found)
            return chosen, len(found), sum(column.meaning.is_sure for column in found)

        return max([("x", "y"), ("longitude", "latitude"), ("position",)], key=claim)

    @property
    def spare(self) -> list[Column]:
        """Return the columns that have no role and are in no slot."""
        used = {*self.roles.values(), *(column for slot in self.slots for column in slot)}
        return [column for column in self.columns if column not in used]

    def is_chosen(self, column: Column) -> bool:
        """Return whether a flag or a habit gave the column its role."""
        return any(column is chosen for _, chosen in self.choices)

    def is_guessed(self, role: str) -> bool:
        """Return whether the role's column was guessed, rather than known.

        A column is known if a flag names it, if the survey was read the same way, or if its name is unambiguous.
        """
        column = self.roles[role]
        return not column.meaning.is_surely(role) and not self.is_chosen(column)

    def find(self, name_or_number: str) -> Column | None:
        """Return the column with this name, or else with this number from 1, or None."""
        text = name_or_number.strip()
        named = next((column for column in self.columns if text and column.is_called(text)), None)
        if named is None and text.isdecimal() and 1 <= int(text) <= len(self.columns):
            return self.columns[int(text) - 1]
        return named

    def reference(self, column: Column) -> str:
        """Return how a flag can name the column."""
        is_unique = self.has_header and sum(other.is_called(column.name) for other in self.columns) == 1
        return column.name if is_unique and column.name.isprintable() and column.name else str(column.index + 1)

    def in_words(self) -> str:
        """Return the list of its columns for a message. Without a header, it shows what each one holds."""
        if self.has_header:
            return listed([column.title for column in self.columns], most=_COLUMNS_NAMED)
        others = [column for column in self.columns if not column.could_be_receiver]
        parts = [listed([column.in_words()], longest=90) for column in others]
        if len(others) < len(self.columns):
            parts.append(f"{len(self.columns) - len(others):,} that may hold dBm")
        return listed(parts, most=_COLUMNS_NAMED, longest=200)

    def flag_to_ignore(self, column: Column) -> str:
        """Return the flags that leave this column out and no other, as words for an error message."""
        reference = self.reference(column)
        if not self.is_beside_signals or not (reference.isdecimal() or self.is_chosen(column)):
            return flag("--ignore", reference)
        # The signals are in a second table, and `--ignore` with a column's number would apply to that table too.
        # So the advice names the columns to keep.
        kept = [(role, other) for role, other in self.roles.items() if other is not column]
        return "only " + " ".join(flag("--column", f"{role}={self.reference(other)}") for role, other in kept)

    def remembered(self) -> Pairs:
        """Return the columns that flags or habits chose, as (role, name or number) pairs for the bundle to keep."""
        return tuple((role, self.reference(column)) for role, column in self.choices)


def find_layout(sheet: Sheet, options: TableOptions) -> Layout:
    """Return what each column is. Raises InputError for no rows, or for two columns with one role."""
    layout = _sampled(sheet)
    # First apply what the flags and the bundle say.
    _follow_choices(layout, options)
    if not layout.has_header:
        _number_receivers(layout)
    _set_ignored(layout, options)
    _set_certain(layout, options)
    taken = {*layout.roles.values(), *layout.ignored, *layout.certain}
    # The columns that remain get slots or roles by their names and their cells.
    free = [column for column in layout.columns if column not in taken]
    if "receiver" not in layout.roles:
        layout.slots = find_slots(free)
        in_slots = {column for slot in layout.slots for column in slot}
        free = [column for column in free if column not in in_slots]

    try:
        assign_roles(free, layout.roles, could_be_long=not layout.slots and not layout.certain)
    except InputError as cause:
        raise InputError(f"{sheet.path}, header: {cause}") from None
    # With no column of receivers' ids, a column that was chosen as `rssi` is itself one receiver.
    if "rssi" in layout.roles and "receiver" not in layout.roles and layout.is_chosen(layout.roles["rssi"]):
        layout.certain.append(layout.roles.pop("rssi"))
    for role, column in layout.roles.items():
        layout.units[role] = layout.units.get(role) or column.meaning.unit
    # In a wide table, list the columns that may be receivers.
    if not layout.is_long and not layout.slots:
        possible = {*layout.certain, *(set(filter(_may_be_receiver, free)) - _vector_parts(free))}
        layout.signals = [column for column in layout.columns if column in possible]
    return layout


def _sampled(sheet: Sheet) -> Layout:
    """Return a layout with no roles yet, whose columns know the table's first rows."""
    first_row = next(sheet.rows(), None)
    if first_row is None:
        fault = "is empty" if sheet.header is None else "has a header but no rows"
        raise InputError(f"{sheet.path}: {fault}. Check that it is the right file.{sheet.advice}")
    sample_size = min(_SAMPLE_ROWS, max(_FEWEST_SAMPLE_ROWS, _SAMPLE_CELLS // len(first_row[1])))
    sample = [cells for _, cells in islice(sheet.rows(), sample_size)]
    widths = set(map(len, sample))
    names = sheet.header or [""] * max(widths)
    if sheet.header and widths == {len(names) + 1} and _is_index([cells[0] for cells in sample]):
        names = ["", *names]  # R leaves its row numbers without a name
    columns = [Column(index, name, sample) for index, name in enumerate(names)]
    return Layout(columns, sheet.header is not None, is_ragged=len(widths) > 1)


def _is_index(cells: list[str]) -> bool:
    return len(cells) > 2 and cells == [str(row + 1) for row in range(len(cells))]


def _follow_choices(layout: Layout, options: TableOptions) -> None:
    """Assign the roles that `--column` flags give, and then those remembered from the survey (the habits).

    If `rssi` is given to several columns, each of them becomes a receiver of a wide table.
    """
    ignored = {layout.find(reference) for reference in options.ignore if options.positions is None}
    for role, reference in options.columns:
        column = layout.find(reference)
        if column is None:
            layout.unmatched.append((role, reference))
        elif column not in ignored:
            layout.choices.append((role, column))
    flagged_roles = {role_and_unit(role)[0] for role, _ in layout.choices}
    has_survey_width = not layout.has_header and len(layout.columns) == options.habits.width
    for role, reference in options.habits.columns:
        column = layout.find(reference)
        if column is None or column in ignored or role_and_unit(role)[0] in flagged_roles or layout.is_chosen(column):
            continue
        # A remembered column number may mean something else in this file. So it is followed only if the file has no
        # header and the survey's width, or if the column's name suits the role.
        if has_survey_width or column.is_called(reference) or column.meaning.has_role(role):
            layout.choices.append((role, column))

    for role_with_unit, column in layout.choices:
        role, unit = role_and_unit(role_with_unit)
        layout.roles[role] = column
        layout.units[role] = unit
    strengths = [column for role_with_unit, column in layout.choices if role_and_unit(role_with_unit)[0] == "rssi"]
    if len(strengths) > 1:
        del layout.roles["rssi"]
        layout.certain += strengths


def _number_receivers(layout: Layout) -> None:
    """Name the columns of a table with no header ap001, ap002 and so on, unless they have a role."""
    labels = {column for role, column in layout.roles.items() if role != "rssi" or layout.is_long}
    receivers = (column for column in layout.columns if column not in labels)
    for number, column in enumerate(receivers, start=1):
        column.name = f"ap{number:03d}"


def _set_ignored(layout: Layout, options: TableOptions) -> None:
    """Add to `layout.ignored` the columns that `--ignore` names, in this command or when the survey was read."""
    names = {receiver_key(name) for name in (*options.ignore, *options.habits.ignore)}
    numbered = {layout.find(reference) for reference in options.ignore}
    for column in layout.columns:
        is_named = not names.isdisjoint((receiver_key(column.name), receiver_key(receiver_id(column.name))))
        if (is_named or column in numbered) and not layout.is_chosen(column):
            layout.ignored.append(column)


def _set_certain(layout: Layout, options: TableOptions) -> None:
    """Add to `layout.certain` the columns that are named after one of the bundle's receivers.

    A column whose name could also be a role, such as "north", is added only if its cells suit a receiver.
    """
    if "receiver" in layout.roles:
        return
    known = {receiver_key(name) for name in options.known_receivers}
    taken = {*layout.roles.values(), *layout.ignored, *layout.certain}
    for column in layout.columns:
        if column in taken or receiver_key(receiver_id(column.name)) not in known:
            continue
        if (
            not column.meaning.roles
            or column.holds_signals
            or (column.could_be_receiver and not column.meaning.is_sure)
        ):
            layout.certain.append(column)


def _vector_parts(columns: list[Column]) -> set[Column]:
    """Return the columns that are the three components of a vector, such as "ax", "ay" and "az".

    Three such columns are not returned if all of them could be receivers.
    """
    by_key = {column.meaning.key: column for column in columns}
    parts: set[Column] = set()
    for key in by_key:
        # The axis may be the last letter, as in "ax", or the first, as in "xa".
        for names in ([key[:-1] + axis for axis in "xyz"], [axis + key[1:] for axis in "xyz"]):
            if key == names[0] and all(name in by_key for name in names):
                vector = [by_key[name] for name in names]
                if not all(column.could_be_receiver for column in vector):
                    parts.update(vector)
    return parts


def _may_be_receiver(column: Column) -> bool:
    meaning = column.meaning
    return bool(column.name) and not (meaning.is_measurement or meaning.is_sure or meaning.is_qualified_axis)
