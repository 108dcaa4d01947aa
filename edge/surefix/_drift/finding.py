"""What was found wrong, as data and in words that say what to do about it."""

from collections.abc import Iterable, Mapping
from typing import Literal, Self

import msgspec

_NAMED_IN_A_FIX = 5  # receivers; every fix carries the reason, so it stays short


class Fault(msgspec.Struct, frozen=True):
    """Says why one receiver is ignored."""

    kind: Literal["silent", "offline", "shifted", "swapped", "misfit"]  # only older state holds "swapped"
    db: int = 0  # of a shift
    partner: str = ""  # the receiver with which it may have changed places

    @property
    def in_words(self) -> str:
        """Return the fault as the log and the certificate state it."""
        if self.kind == "shifted":
            return f"reads about {abs(self.db)} dB {'stronger' if self.db > 0 else 'weaker'} than in the survey"
        return {
            "silent": "not heard where it used to be",
            "offline": "its feed says that it is offline",
            "swapped": f"seems to have changed places with {self.partner}",
            "misfit": "does not fit the survey, as if it had been moved",
        }[self.kind]


class Drift(msgspec.Struct, frozen=True):
    """Says why the certificate is withdrawn for the whole site."""

    unfamiliar: bool = False  # many scans are unlike anything surveyed
    died: tuple[str, ...] = ()
    shifted: dict[str, int] = {}  # dB; 0 for a receiver that misfits in some other way
    appeared: tuple[str, ...] = ()

    @classmethod
    def of(cls, faults: Mapping[str, Fault], unfamiliar: bool, appeared: tuple[str, ...]) -> Self:
        """Return the drift to report when the site cannot be certified, given its faulty receivers."""
        died = tuple(name for name, fault in faults.items() if fault.kind in ("silent", "offline"))
        shifted = {name: fault.db for name, fault in faults.items() if name not in died}
        return cls(unfamiliar, died, shifted, appeared)

    @property
    def faults(self) -> dict[str, Fault]:
        """Return the faults behind this drift, as far as they can be told from it."""
        faults = dict.fromkeys(self.died, Fault("silent"))
        for name, db in self.shifted.items():
            faults[name] = Fault("shifted", db) if db else Fault("misfit")
        return faults

    @property
    def reason(self) -> str:
        """Return the `reason` that each uncertified fix carries."""
        causes = ["many scans are unlike anything surveyed"] if self.unfamiliar else []
        shifts = [f"{name} ({db:+d} dB)" if db else name for name, db in self.shifted.items()]
        for verb, names in (("died", self.died), ("shifted", shifts), ("appeared", self.appeared)):
            if names:
                causes.append(f"receivers {verb}: {_listed(names)}")
        return "drift: " + "; ".join(causes)

    @property
    def advice(self) -> str:
        """Return what the user should do about it."""
        repair = "Check the power and placement of the named receivers; the alarm clears once scans look normal."
        relabel = "survey again, or walk a short labelled route and run `surefix recalibrate --calibration`."
        if self.died or self.shifted:
            return f"{repair} If the change is meant to stay, {relabel}"
        return f"Check whether the tracked devices are inside the surveyed area. If they are, {relabel}"


def _listed(names: Iterable[str]) -> str:
    """Join the first few names with commas, and say how many more there are."""
    every = list(names)
    listed = ", ".join(every[:_NAMED_IN_A_FIX])
    if len(every) > _NAMED_IN_A_FIX:
        return f"{listed} and {len(every) - _NAMED_IN_A_FIX} more"
    return listed
