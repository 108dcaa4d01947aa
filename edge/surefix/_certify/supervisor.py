"""Keeps a certificate true as the site changes. It heals first, then widens, and withdraws only as a last resort.

1. Heal: receivers that the monitor suspects are treated as unknown, and the held-out labels are replayed.
2. Widen: where live scans fit the radio map worse than the held-out scans, every circle gets an allowance.
3. Withdraw: where the other receivers cannot be certified, or cannot explain the scans, no fix is certified.
4. Shrink: a pool of unlabelled scans lowers the radius, but only if it is trusted.

It has no I/O and no clock. The gateway, `--live` and `recalibrate` all use it.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache, partial

from surefix._base import Floats, TokenBucket
from surefix._bundle import Certificate, scaled, signed, widened
from surefix._certify.calibration import certify_labels
from surefix._certify.hardness import held_out_misfit, live_misfit, widening_for
from surefix._certify.health import map_of_health
from surefix._certify.pool import certify_with_pool, score_pool
from surefix._drift import Drift, Fault, Monitor, Observation, Report
from surefix._locate import Engine, Estimator

# These limit how often a change of faults causes a replay. Each is a burst size, and the seconds per replay after it.
_TAKE_BACKS = (2, 15.0)  # for the return of much-heard receivers, so that a flickering one cannot cause endless replays
_SMALL_CHANGES = (2, 1800.0)  # for seldom-heard receivers, since one is always coming or going on a large site
# Receivers matter if they give this share of all readings. Their faults withdraw a certificate that cannot heal.
_MATTERS = 0.04
_SCANS_PER_MEASUREMENT = 150  # of the map-misfit ratio


class Supervisor:
    """Updates a certificate as live scans reveal faulty receivers or other changes. Use it from one thread at a time.

    It starts from the `certificate` in force, the `faults` of the receivers that this ignores, and the `drift` for
    which it is withdrawn, if any.
    """

    def __init__(
        self, engine: Engine, certificate: Certificate, faults: Mapping[str, Fault], drift: Drift | None
    ) -> None:
        self.certificate = certificate
        self.faults = dict(faults)  # the reason why each receiver in `certificate.ignored` is ignored
        self.drift = drift
        self.report: Report | None = None
        self.is_behind = False  # a change is waiting for its replay, so `check` should be called again
        self._engine = engine
        self._bundle = engine.bundle
        self._unwidened = widened(certificate, 1.0)
        self._widening = certificate.widening
        self._signed_from = (self._unwidened, self._widening)
        self._take_backs = TokenBucket(*_TAKE_BACKS)
        self._small_changes = TokenBucket(*_SMALL_CHANGES)
        self._certificate_without = lru_cache(maxsize=8)(self._certify_without)
        self._held_out_misfit = lru_cache(maxsize=1)(partial(held_out_misfit, engine.bundle))
        self._unmeasured = 0

    def watch(self, observations: Sequence[Observation]) -> None:
        """Take in scans, and leave the certificate alone until `check` or `conclude`."""
        self._monitor.watch(observations)
        self._unmeasured += len(observations)

    def check(self, observations: Sequence[Observation], offline: Collection[str], now: float) -> None:
        """Take in new scans, and the receivers whose feed says that they are offline, and update the certificate.

        `now` is in seconds, on the scans' clock.
        """
        self.watch(observations)
        self.report = self._monitor.report()
        faults = dict(sorted((self.report.faults | dict.fromkeys(offline, Fault("offline"))).items()))
        self.is_behind = False
        is_certifiable = not self.report.unfamiliar
        if is_certifiable:
            # A bundle that cannot heal stays certified only while its faulty receivers hardly matter.
            is_certifiable = self._heal(faults, now) if self._bundle.can_heal else not self._matter(faults)
        self.drift = None
        if not is_certifiable:
            self.drift = Drift.of(faults, self.report.unfamiliar, self.report.appeared)
        elif self._unmeasured >= _SCANS_PER_MEASUREMENT:
            self._measure_misfit()
        self._sign()

    def conclude(self) -> None:
        """Update the certificate from all the scans given to `watch`, and measure their misfit however few are new."""
        self._unmeasured = _SCANS_PER_MEASUREMENT
        self.check([], (), 0.0)

    def recalibrate(self, batches: Iterable[Floats], trusted: bool) -> int:
        """Rerun the risk test with a pool of unlabelled scans, update the certificate, and return the pool's size.

        Each batch is (scans, receivers) dBm. Nothing is done, and 0 is returned, while the certificate is withdrawn.
        """
        ignored = self._unwidened.ignored
        # Each run starts from the labels' own certificate, so that it cannot build on the luck of an earlier pool.
        from_labels = self._certificate_without(ignored)
        if from_labels is None or self.drift:
            return 0
        pool = score_pool(self._bundle, self._estimator(ignored), batches)
        self._unwidened = certify_with_pool(self._bundle, from_labels, pool, trusted)
        self._sign()
        return len(pool.traits)

    @cached_property
    def _monitor(self) -> Monitor:
        """Return the drift monitor. It is made on first use, because a format-1 bundle must first fit its radio map."""
        faults = self.faults | (self.drift.faults if self.drift else {})
        # Offline receivers are not passed to the monitor, which would ask for evidence before taking them back.
        # Every call of `check` is told afresh which receivers are offline.
        faults = {name: fault for name, fault in faults.items() if fault.kind != "offline"}
        unfamiliar = self.drift is not None and self.drift.unfamiliar
        bundle = self._bundle
        return Monitor(map_of_health(bundle), self._engine.columns, faults, unfamiliar, bundle.can_heal)

    def _estimator(self, ignored: tuple[str, ...]) -> Estimator:
        return Estimator(self._bundle.settings, self._engine.graph, self._bundle.reference, ignored)

    def _sign(self) -> None:
        """Widen and sign the certificate anew, if it or its widening has changed since it was last signed."""
        if self._unwidened is not self._signed_from[0] or self._widening != self._signed_from[1]:
            self.certificate = signed(widened(self._unwidened, self._widening), self._bundle.subject)
            self._signed_from = (self._unwidened, self._widening)

    def _heal(self, faults: dict[str, Fault], now: float) -> bool:
        """Switch to a certificate that ignores the receivers in `faults`. Return False if the labels support none.

        If the replay for that must wait, the present certificate stays, `is_behind` is set, and the result is True.
        """
        in_force = self._unwidened.ignored
        if tuple(faults) != in_force:
            if self._is_replay_due(faults, now):
                healed = self._certificate_without(tuple(faults))
                if healed is None:
                    return False
                self._unwidened = healed
            else:
                # The replay must wait, so only the receivers that the present certificate ignores are recorded.
                self.is_behind = True
                known = self.faults | faults
                faults = {name: known[name] for name in in_force}
        self.faults = faults
        return True

    def _is_replay_due(self, faults: Mapping[str, Fault], now: float) -> bool:
        """Return whether to replay the labels now for this new set of faults.

        A replay may take seconds. It runs at once for a new receiver that reads wrongly, and for newly silent or
        offline receivers that gave a noticeable share of the readings. Other changes are rate-limited.
        """
        in_force = self._unwidened.ignored
        newly_faulty = faults.keys() - in_force
        if any(faults[name].kind not in ("silent", "offline") for name in newly_faulty):
            return True
        if self._matter(newly_faulty):
            return True
        rate_limit = self._take_backs if self._matter(in_force - faults.keys()) else self._small_changes
        return rate_limit.take(now)

    def _certify_without(self, ignored: tuple[str, ...]) -> Certificate | None:
        """Return the certificate that the labels support without these receivers, or None if there is none."""
        own = self._bundle.certificate
        if ignored == own.ignored:
            return widened(own, 1.0)
        healed = certify_labels(self._bundle, self._estimator(ignored))
        if healed and set(ignored) > set(own.ignored):
            # Ignoring more receivers cannot improve the fixes, so a smaller radius from the test is only luck. The
            # mean radius is therefore kept at least as large as the bundle's own.
            own_radius = self._engine.certificate.mean_radius / own.widening
            healed = scaled(healed, max(own_radius / healed.mean_radius, 1.0))
        return healed

    def _matter(self, faults: Collection[str]) -> bool:
        """Return whether these receivers gave a noticeable share of the survey's readings."""
        if not faults:
            return False
        hearing_rates = self._bundle.reference.radio_map.rate.mean(axis=1)
        columns = [self._engine.columns.find(name) for name in faults]
        return bool(hearing_rates[columns].sum() >= _MATTERS * hearing_rates.sum())

    def _measure_misfit(self) -> None:
        """Set the widening by the map-misfit ratio, if live scans have come from enough places."""
        self._unmeasured = 0
        ignored = self._unwidened.ignored
        live = live_misfit(self._bundle, ignored, self._monitor.typical_scans())
        held_out = self._held_out_misfit(ignored) if live else None
        if live and held_out:
            self._widening = widening_for(live, held_out, self._widening)
