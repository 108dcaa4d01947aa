"""Decides the certificate with which a bundle starts to serve, from what the history knows."""

from collections.abc import Sequence

from surefix._bundle import Bundle
from surefix._gateway.core import CertificateState, with_carried_faults
from surefix._gateway.service.state import Entry, certificate_state_of
from surefix._locate import Engine
from surefix._radio import FittedReference


def starting_state(engine: Engine, history: Sequence[Entry], old_bundle: Bundle | None) -> CertificateState:
    """Return the certificate with which a bundle starts to serve. It ignores each receiver last known as faulty.

    `history` is newest first. `old_bundle` is the one that was serving until now, if any.
    """
    bundle = engine.bundle
    state = certificate_state_of(bundle, history)
    if not history:
        return state
    # If fresh labels have replaced the survey, they certify each receiver as it is now, so old faults are dropped.
    is_relabelled = bundle.held_out is None and isinstance(bundle.reference, FittedReference)
    if is_relabelled and history[0].subject != bundle.subject:
        return state
    return with_carried_faults(engine, state, history[0].certificate_state, old_bundle)
