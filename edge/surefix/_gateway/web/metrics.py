"""Prometheus metrics, read from the daemon's own counters when they are scraped."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from surefix._gateway.service import Daemon


def metrics_page(daemon: Daemon) -> bytes:
    """Return the gateway's metrics in Prometheus's text format."""
    return generate_latest(_registry_for(daemon))


def _registry_for(daemon: Daemon) -> CollectorRegistry:
    """Return a registry with the daemon's metrics, and the usual ones of its process."""
    registry = CollectorRegistry()
    registry.register(_DaemonCollector(daemon))
    ProcessCollector(registry=registry)
    return registry


class _DaemonCollector(Collector):
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon

    def collect(self) -> Iterator[Metric]:
        """Yield every metric's present value. Prometheus's client calls this at each scrape."""
        yield Gauge("surefix_healthy", "1 when /healthz passes", self._daemon.fault is None)
        yield from self._traffic()
        yield from self._certificate()
        yield from self._background_work()

    def _traffic(self) -> Iterator[Metric]:
        """Yield the metrics of messages, fixes, dropped entries and devices."""
        gateway = self._daemon.gateway
        fixes = {"true": gateway.answered[True], "false": gateway.answered[False]}
        yield Counter("surefix_messages", "Messages received", gateway.received)
        yield _counter_by("certified", "surefix_fixes", "Fixes published", fixes)
        yield _counter_by("cause", "surefix_junk", "Messages and readings dropped as unusable", gateway.junk)
        yield _counter_by("place", "surefix_shed", "Entries dropped from a full queue or table", self._daemon.shed)
        yield Gauge("surefix_waiting_messages", "Messages in the inbox", len(gateway.inbox))
        yield Gauge("surefix_devices", "Devices heard lately", len(gateway.devices))

    def _certificate(self) -> Iterator[Metric]:
        """Yield the metrics of the certificate in force, its ignored receivers and the reference tags."""
        gateway = self._daemon.gateway
        state = gateway.certificate_state
        yield Gauge("surefix_drifted", "1 while drift is flagged", state.drift is not None)
        yield Gauge("surefix_lambda_hat_metres", "The certified threshold", state.certificate.lambda_hat)
        yield Gauge("surefix_unlabeled_scans", "Scans behind the certificate", state.certificate.n_unlabeled)
        yield Gauge("surefix_widening", "The allowance for harder scans; 1 for none", state.certificate.widening)
        yield Gauge("surefix_ignored_receivers", "Receivers that the certificate does without", len(state.faults))
        ignored = Gauge("surefix_receiver_ignored", "1 for each of them", labels=["receiver", "kind"])
        for receiver, fault in state.faults.items():
            ignored.add_metric([receiver, fault.kind], 1)
        yield ignored
        measured = gateway.reference_tags.summary()
        if measured:
            yield Gauge("surefix_reference_coverage", "Coverage measured on reference tags", measured["coverage"])

    def _background_work(self) -> Iterator[Metric]:
        """Yield the metrics of recalibrations, refused files and failures of the state folder."""
        worker = self._daemon.worker
        yield Counter("surefix_recalibrations", "Scheduled recalibrations", worker.recalibrations)
        yield Gauge("surefix_recalibration_seconds", "How long the last one took", worker.recalibration_seconds)
        yield Counter("surefix_refused_bundles", "Replacement bundles refused", worker.refused_bundles)
        yield Counter("surefix_refused_site_files", "Changed site files refused", worker.site_watch.refused)
        failures = worker.state_failures + self._daemon.history.failures
        yield Counter("surefix_state_failures", "Failed reads and writes of the state", failures)


def _counter_by(label: str, name: str, meaning: str, counts: Mapping[str, int]) -> Metric:
    """Return a counter with one series for each key of `counts`, which becomes the value of `label`."""
    family = Counter(name, meaning, labels=[label])
    # A copy, because the serving thread may add a key meanwhile.
    for value, count in dict(counts).items():
        family.add_metric([value], count)
    return family
