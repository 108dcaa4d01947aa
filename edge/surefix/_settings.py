"""The settings that turn readings into model input. They travel in the bundle.

The guarantee is about the scans that `answerable` admits, so calibration, the gateway and the
exported graph all apply this one rule.
"""

from typing import Annotated

import msgspec
import numpy as np

from surefix._arrays import Bools, Floats
from surefix._frame import Frame


class Settings(msgspec.Struct, frozen=True):
    receivers: tuple[str, ...]
    frame: Frame
    floors: tuple[int, ...]
    window: Annotated[float, msgspec.Meta(gt=0)]
    not_heard: tuple[float, ...]
    min_heard: Annotated[int, msgspec.Meta(ge=1)]
    max_heard: int
    max_mean_rssi: float

    def answerable(self, rssi: Floats) -> Bools:
        """(scans,) from (scans, receivers) with NaN for not heard."""
        heard = (~np.isnan(rssi)).sum(axis=1)
        plausible = np.nansum(rssi, axis=1) <= self.max_mean_rssi * heard
        return np.asarray((heard >= self.min_heard) & (heard <= self.max_heard) & plausible)

    def why_unanswered(self, heard: int) -> str:
        if heard < self.min_heard:
            return f"too little heard: {heard} surveyed receiver(s), and {self.min_heard} are needed"
        return "implausible scan: far louder, or heard by far more receivers, than any in the survey"
