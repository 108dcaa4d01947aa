"""What drift was found, in words that say what to do about it."""

from collections.abc import Iterable

import msgspec

_NAMED_IN_A_FIX = 5


class Drift(msgspec.Struct, frozen=True):
    unfamiliar: bool = False  # many scans are unlike anything surveyed
    died: tuple[str, ...] = ()
    shifted: dict[str, int] = {}  # dB
    appeared: tuple[str, ...] = ()

    @property
    def reason(self) -> str:
        causes = ["many scans are unlike anything surveyed"] * self.unfamiliar
        shifts = [f"{name} ({shift:+d} dB)" for name, shift in self.shifted.items()]
        for verb, names in (("died", self.died), ("shifted", shifts), ("appeared", self.appeared)):
            if names:
                causes.append(f"receivers {verb}: {_listed(names)}")
        return "drift: " + "; ".join(causes)

    @property
    def advice(self) -> str:
        repair = "Check the power and placement of the named receivers; the alarm clears once scans look normal."
        relabel = "walk a short labelled route and run `surefix recalibrate --calibration`, or survey again."
        if self.died or self.shifted:
            return f"{repair} If the change is meant to stay, {relabel}"
        return f"Check whether the tracked devices are inside the surveyed area. If they are, {relabel}"


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    more = len(every) - _NAMED_IN_A_FIX
    return ", ".join(every[:_NAMED_IN_A_FIX]) + (f" and {more} more" if more > 0 else "")
