"""Prometheus metrics, read from the daemon's own counters when they are scraped."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from surefix._gateway.service import Daemon


def registry_for(daemon: Daemon) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Metrics(daemon))
    ProcessCollector(registry=registry)
    return registry


def _labelled(name: str, meaning: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


class _Metrics(Collector):
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon

    def collect(self) -> Iterator[Metric]:
        daemon, counter, gauge = self._daemon, CounterMetricFamily, GaugeMetricFamily
        gateway, worker = daemon.gateway, daemon.worker
        certificate = gateway.certificate_state.certificate
        fixes = {"true": gateway.answered[True], "false": gateway.answered[False]}
        yield counter("surefix_messages", "Messages received", gateway.received)
        yield _labelled("surefix_fixes", "Fixes published", "certified", fixes)
        yield _labelled("surefix_junk", "Messages and readings dropped as unusable", "cause", dict(gateway.junk))
        yield _labelled("surefix_shed", "Entries dropped from a full queue or table", "place", daemon.shed)
        yield counter("surefix_recalibrations", "Scheduled recalibrations", worker.recalibrations)
        yield counter("surefix_refused_bundles", "Replacement bundles refused", worker.refused_bundles)
        yield counter("surefix_state_failures", "Failed reads and writes of the state", worker.state_failures)
        yield gauge("surefix_healthy", "1 when /healthz passes", daemon.fault is None)
        yield gauge("surefix_drifted", "1 while drift is flagged", gateway.certificate_state.drift is not None)
        yield gauge("surefix_waiting_messages", "Messages in the inbox", len(gateway.inbox))
        yield gauge("surefix_devices", "Devices heard lately", len(gateway.devices))
        yield gauge("surefix_lambda_hat_metres", "The certified threshold", certificate.lambda_hat)
        yield gauge("surefix_unlabeled_scans", "Scans behind the certificate", certificate.n_unlabeled)
        yield gauge("surefix_recalibration_seconds", "How long the last one took", worker.recalibration_seconds)
        if measured := gateway.reference_tags.summary():
            yield gauge("surefix_reference_coverage", "Coverage measured on reference tags", measured["coverage"])
