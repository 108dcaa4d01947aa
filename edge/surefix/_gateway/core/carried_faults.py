"""Carries what is known of faulty receivers from one bundle to the next.

A fault belongs to the receiver, and not to the model. A new export of the same survey knows nothing of it, and would
certify wrong fixes until the fault had been found again.
"""

import logging
from collections.abc import Mapping

import msgspec
import numpy as np

from surefix._bundle import Bundle
from surefix._drift import Fault, Observation
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.core.judge import Judge
from surefix._locate import Engine

log = logging.getLogger(__name__)

_SAME_SPOT = 0.1  # metres
_MOST_SPOTS = 60  # that are examined; a verdict needs about five
_SCANS_PER_SPOT = 10
_SECONDS_PER_SCAN = 2.0

# The judges in this module are temporary, so their verdicts are kept out of the log.
_SILENT = logging.Logger("silent", logging.CRITICAL)


def with_carried_faults(
    engine: Engine, state: CertificateState, earlier: CertificateState, old_bundle: Bundle | None
) -> CertificateState:
    """Return `state`, certified again without the receivers that were faulty in `earlier`, or withdrawn if that fails.

    `old_bundle` is the bundle that was served before, or None. If it is given, labels that only the new bundle has may
    show that a receiver works again. Otherwise only live scans can show that.
    """
    known = _faults_of(state)
    carried = {name: fault for name, fault in _renamed(_faults_of(earlier), engine).items() if name not in known}
    # First drop the faults that the new bundle's labels show to be mended.
    new_labels = _new_labels(engine.bundle, old_bundle) if carried and old_bundle else []
    if new_labels:
        still_faulty = _faults_of(_judged(engine, state, carried, new_labels))
        for name in sorted(carried.keys() - still_faulty.keys()):
            log.info("Receiver %r is in use again, since the new bundle's labels show it mended", name)
            del carried[name]
    if not carried:
        return state
    # Then certify again without the receivers that are still faulty.
    state = _judged(engine, state, carried, [])
    for name in sorted(carried.keys() & _faults_of(state).keys()):
        log.warning("Receiver %r is still held to be faulty under the new bundle: %s", name, carried[name].in_words)
    if state.drift:
        log.warning("Fixes are not certified: %r. %s", state.drift.reason, state.drift.advice)
    return state


def _faults_of(state: CertificateState) -> dict[str, Fault]:
    """Return the faults of the ignored receivers, together with any faults that got the certificate withdrawn."""
    return (state.drift.faults if state.drift else {}) | state.faults


def _renamed(faults: Mapping[str, Fault], engine: Engine) -> dict[str, Fault]:
    """Return the faults under the receiver names that the engine's bundle uses. Receivers that it lacks are dropped."""
    receivers = engine.bundle.settings.receivers
    new_names = {name: receivers[column] for name in faults if (column := engine.columns.find(name)) >= 0}
    renamed = {}
    for old_name, name in new_names.items():
        fault = faults[old_name]
        if fault.kind == "swapped":  # its partner is renamed too; if the partner has gone, it is just a misfit
            fault = (
                Fault("swapped", partner=new_names[fault.partner]) if fault.partner in new_names else Fault("misfit")
            )
        renamed[name] = fault
    return renamed


def _judged(
    engine: Engine, state: CertificateState, faults: Mapping[str, Fault], observations: list[Observation]
) -> CertificateState:
    """Add `faults` to `state`, have a temporary judge check `observations`, and return the resulting state."""
    judge = Judge(engine, msgspec.structs.replace(state, faults={**state.faults, **faults}), log=_SILENT)
    judge.offline = frozenset(name for name, fault in judge.verdict.state.faults.items() if fault.kind == "offline")
    judge.waiting.extend(observations)
    judge.check(observations[-1].time if observations else 0.0)
    verdict = judge.verdict.state
    # Only the faults of ignored receivers are kept in `faults`. If no certificate was possible without a faulty
    # receiver, the certificate is withdrawn, and `verdict.drift` holds that receiver's fault.
    ignored = {name: fault for name, fault in verdict.faults.items() if name in verdict.certificate.ignored}
    return msgspec.structs.replace(verdict, faults=ignored)


def _new_labels(bundle: Bundle, old_bundle: Bundle) -> list[Observation]:
    """Return the bundle's held-out scans from spots that `old_bundle` did not have, as observations of one device.

    Spots are matched by position and not by signals, because another window or choice of receivers changes every scan.
    """
    frame = bundle.settings.frame
    old_frame = old_bundle.settings.frame
    if bundle.held_out is None or frame.crs != old_frame.crs:
        return []
    old_places = old_bundle.reference.places[:, :2]
    if old_bundle.held_out is not None:
        old_places = np.vstack([old_places, old_frame.from_ground(old_bundle.held_out.truth)])
    old_ground = frame.to_ground(old_places)

    receivers = bundle.settings.receivers
    observations: list[Observation] = []
    for spot in np.unique(bundle.held_out.spot[bundle.held_out.spot >= 0])[:_MOST_SPOTS]:
        scans = bundle.held_out.take(bundle.held_out.spot == spot)
        if np.linalg.norm(old_ground - scans.truth[0], axis=1).min() <= _SAME_SPOT:
            continue
        for row in scans.rssi(len(receivers), stop=_SCANS_PER_SPOT):
            heard = {receivers[column]: float(row[column]) for column in np.flatnonzero(~np.isnan(row))}
            observations.append(Observation("labels", len(observations) * _SECONDS_PER_SCAN, heard))
    return observations
