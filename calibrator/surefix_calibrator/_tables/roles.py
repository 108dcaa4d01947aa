"""Gives roles to the columns that no flag named, by their names and by what they hold."""

from collections import Counter
from itertools import islice

from surefix._base import InputError
from surefix_calibrator._tables.column import Column
from surefix_calibrator._tables.wording import OWN_NAMES, flag

_LABEL_ROLES = ("x", "y", "longitude", "latitude", "floor", "height", "building", "spot", "time", "date", "scan")
# Two columns with an equal claim to one of these roles are an error. For any other role, as with "time" and
# "timestamp", either column will do, and the first is taken.
_NEVER_GUESSED_BETWEEN = ("x", "y", "longitude", "latitude", "floor", "receiver", "rssi")
_NEARLY_ALWAYS = 0.8
# A long table may have this many dBm columns besides `rssi`, such as noise and transmit power. With more it is wide.
_MOST_STRENGTHS_IF_LONG = 2


def assign_roles(free: list[Column], roles: dict[str, Column], could_be_long: bool) -> None:
    """Give each role that `roles` lacks to a suitable column, and take that column out of `free`.

    Raises InputError if two columns have an equal claim.
    """
    assigner = _Assigner(free, roles)
    is_device_chosen = "device" in roles
    is_receiver_chosen = "receiver" in roles
    if could_be_long:
        assigner.find_readings()
    for role in _LABEL_ROLES:
        assigner.give(role, assigner.candidates(role))
    if roles.keys().isdisjoint(("x", "y", "longitude", "latitude")):
        assigner.give("position", assigner.candidates("position"))
    if not is_receiver_chosen:
        assigner.require_distinct_receivers()
    if not is_device_chosen:
        assigner.require_clear_addresses()
    assigner.give("device", [column for column in assigner.candidates("device") if assigner.could_name_devices(column)])
    assigner.give("room", assigner.candidates("room"))
    if "receiver" in roles:
        assigner.give("rx_adj", assigner.candidates("rx_adj"))
        # A long table needs times to group its readings, so any column that holds times is taken, whatever its name.
        assigner.give("time", [column for column in free if column.holds_moments and not column.holds_addresses][:1])


class _Assigner:
    """Moves columns from `free` into `roles`, changing both in place."""

    def __init__(self, free: list[Column], roles: dict[str, Column]) -> None:
        self._free = free
        self._roles = roles

    def candidates(self, role: str) -> list[Column]:
        """Return the free columns that could have the role, the likeliest first."""
        named = [column for column in self._free if column.meaning.has_role(role)]
        suited = [column for column in named if column.meaning.is_surely(role) or _suits(column, role)]
        suited.sort(key=lambda column: column.meaning.rank(role))
        if role == "time":
            # Columns with a sure name or with real clock times go before mere counters.
            suited.sort(key=lambda column: not column.holds_moments and not column.meaning.is_sure)
        return suited

    def give(self, role: str, candidates: list[Column]) -> None:
        """Give the role to the first candidate, unless it is taken. Raises InputError if two have an equal claim."""
        if role in self._roles or not candidates:
            return
        best, *others = candidates
        if role in _NEVER_GUESSED_BETWEEN and others and others[0].meaning.rank(role) == best.meaning.rank(role):
            if role == "rssi" and "receiver" not in self._roles and not self.candidates("receiver"):
                # They are the columns of several receivers, and picking one would drop the others.
                raise InputError(f"columns {best.name!r} and {others[0].name!r} mean the same. {OWN_NAMES}.")
            choices = " or ".join(flag("--column", f"{role}={column.index + 1}") for column in candidates[:2])
            raise InputError(f"columns {best.name!r} and {others[0].name!r} mean the same. Pick one with {choices}.")
        self._roles[role] = best
        self._free.remove(best)

    def find_readings(self) -> None:
        """Give the roles `receiver` and `rssi`, which make a table long.

        A column with an unambiguous name always gets its role. Others get theirs only if both roles can be filled.
        """
        receivers = self.candidates("receiver")
        strengths = self.candidates("rssi")
        self.give("receiver", [column for column in receivers if column.meaning.is_surely("receiver")])
        self.give("rssi", [column for column in strengths if column.meaning.is_surely("rssi")])
        if "receiver" in self._roles and "rssi" in self._roles:
            return

        # Count the columns of dBm that no name suggests as `rssi`. If there are many, the table is wide.
        unnamed = (column for column in self._free if column not in strengths and _could_be_strength(column))
        other_strengths = list(islice(unnamed, _MOST_STRENGTHS_IF_LONG + 1))
        if len(other_strengths) > _MOST_STRENGTHS_IF_LONG:
            return
        strengths = strengths or (other_strengths if len(other_strengths) == 1 else [])
        # Prefer columns that vary. One with the same name in every row names the carried scanner, not the receivers.
        receivers = [column for column in receivers if column.varies] or receivers
        addresses = [column for column in self._free if column.varies and column.holds_addresses]
        receivers = receivers or (addresses if len(addresses) == 1 else [])
        if (strengths or "rssi" in self._roles) and (receivers or "receiver" in self._roles):
            self.give("receiver", receivers[:1])
            self.give("rssi", strengths[:1])

    def require_distinct_receivers(self) -> None:
        """Raise InputError if receivers are identified by an SSID or an iBeacon minor that several of them share.

        A column of MAC addresses or of iBeacon majors reveals the sharing.
        """
        receiver = self._roles.get("receiver")
        if receiver is None or receiver.meaning.key not in ("ssid", "essid", "minor"):
            return
        for column in self._free:
            is_id = column.meaning.key == "major" or (column.holds_addresses and not column.meaning.has_role("device"))
            if is_id and not receiver.determines(column):
                raise InputError(
                    f"one {receiver.title!r} comes with several values of {column.title!r}, so receivers would be "
                    "merged. Name a column that tells every receiver apart with --column receiver=NAME, or add one."
                )

    def could_name_devices(self, column: Column) -> bool:
        """Return whether the column may name the devices. An address does only if it is not the receiver's own."""
        receiver = self._roles.get("receiver")
        if receiver is None or not column.meaning.is_address:
            return True
        goes_with_receiver = column.varies and column.determines(receiver) and receiver.determines(column)
        return receiver.meaning.is_listener and not goes_with_receiver

    def require_clear_addresses(self) -> None:
        """Raise InputError if it is unclear whether a column of addresses names the receivers or the devices."""
        receiver = self._roles.get("receiver")
        devices = self.candidates("device")
        for column in devices:
            if receiver is None or not column.meaning.is_address or not self.could_name_devices(column):
                continue
            is_alias = any(other is not column and other.determines(column) for other in devices)
            if not is_alias and _mostly_goes_with(column, receiver):
                as_receiver = flag("--column", f"receiver={column.name}")
                as_device = flag("--column", f"device={column.name}")
                raise InputError(
                    f"the values of {column.name!r} and of {receiver.title!r} mostly go together. If the first is the "
                    f"receiver's own address, pass {as_receiver}. If it is the device that was heard, pass {as_device}."
                )


def _mostly_goes_with(addresses: Column, receivers: Column) -> bool:
    """Return whether most addresses appear with just one receiver each, which suggests that they are the receivers'.

    A device's address would appear with several receivers, because several hear it.
    """
    pairs = Counter(zip(addresses.cells, receivers.cells, strict=True))
    rows_of_address = Counter(addresses.cells)
    rows_of_receiver = Counter(receivers.cells)
    if len(rows_of_address) > len(addresses.cells) / 4:
        return False  # each address has too few rows to judge by
    # A pair counts if the address nearly always has that receiver, or the receiver always has that address. Either is
    # enough, because a renamed receiver has several names for one address, and unnamed receivers share one name.
    bound = [
        (address, receiver)
        for (address, receiver), rows in pairs.items()
        if rows > _NEARLY_ALWAYS * rows_of_address[address] or rows == rows_of_receiver[receiver]
    ]
    bound_addresses = len({address for address, _ in bound})
    bound_receivers = len({receiver for _, receiver in bound})
    return min(bound_addresses, bound_receivers) >= max(2, len(rows_of_address) / 2)


def _could_be_strength(column: Column) -> bool:
    meaning = column.meaning
    return not (meaning.is_measurement or meaning.is_sure or meaning.is_qualified_axis) and column.holds_signals


def _suits(column: Column, role: str) -> bool:
    """Return whether the column's cells suit the role. This confirms a role that its name only suggests."""
    if not column.values:
        return False
    match role:
        case "x" | "y" | "longitude" | "latitude" | "height":
            return column.holds_numbers and (column.meaning.is_qualified_axis or not column.could_be_receiver)
        case "position":
            return column.holds_points
        case "time":
            return column.holds_moments or _counts_up(column)
        case "date":
            return column.holds_days
        case "rssi":
            return column.holds_signals or (column.holds_unsigned_signals and not column.meaning.is_sure)
        case "floor" | "building":
            return not column.holds_signals
        case _:
            return not column.could_be_receiver


def _counts_up(column: Column) -> bool:
    numbers = list(column.numbers)
    return column.holds_numbers and len(numbers) > 1 and numbers[0] >= 0 and numbers == sorted(numbers)
