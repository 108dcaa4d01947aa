"""Learns how loud each receiver is from live scans, while a bundle has neither a certificate nor a label."""

from collections.abc import Mapping, Sequence

from surefix._feeds import Scan
from surefix._gateway.core.labels import LabelBook
from surefix._locate import Engine
from surefix._radio import learn_offsets

_FEWEST_SCANS = 50
_GROWTH = 1.5  # the offsets are learnt again whenever the scans seen have grown by this factor
_MOST_KEPT = 1000


class OffsetLearner:
    """Takes the offsets that `labels` stores out of each scan. `correct` and `learn` may run on different threads."""

    def __init__(self, engine: Engine, labels: LabelBook) -> None:
        self._engine = engine
        self._labels = labels
        self._applies = bool(engine.bundle.certificate.labels_needed)
        self._seen = 0
        self._stride = 1  # one scan in so many is kept, so that those kept span the whole time
        self._kept: list[Mapping[str, float | None]] = []

    @property
    def is_due(self) -> bool:
        """Return whether `learn` has enough new scans."""
        record = self._labels.record
        return not record.labels and self._seen >= max(_FEWEST_SCANS, _GROWTH * record.offset_scans)

    def correct(self, scans: Sequence[Scan]) -> None:
        """Subtract the receivers' offsets from these scans, in place. Keep a sample of the raw scans for `learn`."""
        if not self._applies:
            return
        record = self._labels.record
        for scan in scans:
            if not record.labels and not scan.doubt:
                self._keep(scan)
            if record.offsets:
                scan.rssi = {name: self._corrected(name, rssi, record.offsets) for name, rssi in scan.rssi.items()}

    def learn(self) -> None:
        """Learn the offsets anew from the scans that were kept."""
        bundle = self._engine.bundle
        rssi = self._engine.columns.matrix(list(self._kept))
        offsets = learn_offsets(bundle.reference.radio_map, rssi[bundle.settings.answerable(rssi)])
        self._labels.set_offsets(tuple(offsets.round(1).tolist()), self._seen)

    def _keep(self, scan: Scan) -> None:
        """Keep an evenly spaced sample of the scans. When it is full, drop every other one and halve the rate."""
        self._seen += 1
        if self._seen % self._stride == 0:
            self._kept.append(scan.rssi)
        if len(self._kept) >= _MOST_KEPT:
            self._kept = self._kept[::2]
            self._stride *= 2

    def _corrected(self, receiver: str, rssi: float | None, offsets: tuple[float, ...]) -> float | None:
        """Return a reading in dBm less its receiver's offset. An unheard or unsurveyed one is left as it is."""
        column = self._engine.columns.find(receiver)  # negative if the receiver was not surveyed
        if rssi is None or column < 0 or not self._engine.bundle.settings.is_heard(rssi):
            return rssi
        return min(rssi - offsets[column], -1.0)  # a real level in dBm is always negative
