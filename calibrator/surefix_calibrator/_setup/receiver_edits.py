"""Edits of the receivers: where they are on the plan, and what to do about a new or a moved one."""

from msgspec.structs import replace

from surefix._base import InputError
from surefix._signals import receiver_key
from surefix_calibrator._setup.edits import Edit, FloorNumber, checked_name
from surefix_calibrator._setup.journal import Journal, PlacedReceiver, Point
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.site_edits import place_on, scaled_floor
from surefix_calibrator._setup.walk_edits import with_fresh_rings

_MOST_RECEIVERS = 256


class PlaceReceiver(Edit, frozen=True, tag="place_receiver"):
    """Put a receiver on the plan, or correct its place there."""

    id: str
    floor: FloorNumber
    at: Point

    def apply(self, progress: Progress, time: float) -> Journal:
        """Put the receiver at the tapped place, and remove it from any place that it had before."""
        name = checked_name(self.id, "receiver")
        if progress.is_new_receiver(name):
            raise InputError(f"{name} is new since you measured. First choose whether to measure again with it.")
        journal = _without_receiver(progress.journal, name)
        if len(journal.receivers) >= _MOST_RECEIVERS:
            raise InputError(f"A site has at most {_MOST_RECEIVERS} receivers on its plan.")
        floor = scaled_floor(journal, self.floor)
        placed = PlacedReceiver(name, place_on(floor, self.at))
        return journal.with_floor(replace(floor, receivers=(*floor.receivers, placed)))


class RemoveReceiver(Edit, frozen=True, tag="remove_receiver"):
    """Take a receiver off the plan. Its readings still count."""

    id: str

    def apply(self, progress: Progress, time: float) -> Journal:
        return _without_receiver(progress.journal, self.id)


class LeaveOutReceiver(Edit, frozen=True, tag="leave_out_receiver"):
    """Go on without a new receiver, and stop asking about it."""

    id: str

    def apply(self, progress: Progress, time: float) -> Journal:
        """Take the receiver off the plan, and add it to those that are left out."""
        journal = _without_receiver(progress.journal, self.id)
        left_out = (*journal.left_out, checked_name(self.id, "receiver"))
        return replace(journal, left_out=left_out[-_MOST_RECEIVERS:])


class MeasureAgain(Edit, frozen=True, tag="measure_again"):
    """Set aside all that was measured so far, because a receiver is new or has `moved`.

    If a receiver is new, the old certificate still holds without it, so the old bundle is served meanwhile. If a
    receiver has moved, the old bundle is void.
    """

    moved: str | None = None

    def apply(self, progress: Progress, time: float) -> Journal:
        """Count only the taps from `time` on. A receiver that moved leaves the plan, and makes the bundle void."""
        journal = with_fresh_rings(progress.journal)
        if self.moved is not None:
            journal = replace(_without_receiver(journal, self.moved), is_bundle_void=True)
        return replace(
            journal, measured_since=time, certified_at=None, left_out=(), is_walking=False, to_redo=(), walking_asked=0
        )


def _without_receiver(journal: Journal, name: str) -> Journal:
    """Return the journal with this receiver taken off every floor's plan."""
    key = receiver_key(name)
    for floor in journal.floors:
        others = tuple(receiver for receiver in floor.receivers if receiver_key(receiver.id) != key)
        journal = journal.with_floor(replace(floor, receivers=others))
    return journal
