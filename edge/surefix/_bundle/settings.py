"""The settings that turn readings into model input. They travel in the bundle.

The guarantee is about the scans that `answerable` admits, so calibration, the gateway and the
exported graph all apply this one rule.
"""

from typing import Annotated

import msgspec
import numpy as np

from surefix._base import Bools, Floats
from surefix._geometry import Frame
from surefix._signals import is_signal


class Settings(msgspec.Struct, frozen=True):
    receivers: tuple[str, ...]
    frame: Frame
    floors: tuple[int, ...]
    window: Annotated[float, msgspec.Meta(gt=0)]
    not_heard: tuple[float, ...]
    min_heard: Annotated[int, msgspec.Meta(ge=1)]
    max_heard: int
    max_mean_rssi: float
    window_guessed: bool = False  # the labels were whole scans, and nobody said how long each took

    def is_heard(self, rssi: float) -> bool:
        return is_signal(rssi) and rssi not in self.not_heard

    def answerable(self, rssi: Floats) -> Bools:
        """(scans,) from (scans, receivers) with NaN for not heard."""
        heard = (~np.isnan(rssi)).sum(axis=1)
        plausible = np.nansum(rssi, axis=1) <= self.max_mean_rssi * heard
        return np.asarray((heard >= self.min_heard) & (heard <= self.max_heard) & plausible)

    @property
    def readings_caveat(self) -> str | None:
        """What to tell someone who feeds this bundle single readings."""
        if not self.window_guessed:
            return None
        return (
            f"Single readings are gathered over {self.window:g} s, but this bundle was certified on whole scans. "
            "The promise holds only if those were gathered alike. Certify on single readings to be sure, with "
            "`surefix recalibrate --calibration FILE`, or export with --window if you know their length"
        )

    def why_unanswered(self, heard: int) -> str:
        if heard < self.min_heard:
            return f"too little heard: {heard} surveyed receiver(s), and {self.min_heard} are needed"
        return "implausible scan: far louder, or heard by far more receivers, than any in the survey"
