"""A gateway's certificate in force and its past ones, as `surefix inspect --state` shows them."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from surefix._bundle import Bundle
from surefix._gateway.service.state import Entry, certificate_state_of


def history_payload(bundle: Bundle, history: Sequence[Entry]) -> dict[str, Any]:
    """Return the published certificate, with a `history` list, newest first."""
    past = [{"time": entry.time} | entry.certificate_state.payload() for entry in history]
    return certificate_state_of(bundle, history).payload() | {"history": past}


def history_in_words(bundle: Bundle, history: Sequence[Entry]) -> str:
    """Return the certificate in force and its history, as text for a person."""
    current = certificate_state_of(bundle, history)
    status = f"Status: {current.status}"
    if current.drift:
        status += f". {current.drift.reason}. {current.drift.advice}"
    lines = [current.certificate.in_words(), status]
    lines += [f"  {name} is ignored: {why}" for name, why in current.ignored.items()]
    lines.append("History, newest first:")
    lines += [_entry_in_words(entry, bundle) for entry in history]
    return "\n".join(lines)


def _entry_in_words(entry: Entry, bundle: Bundle) -> str:
    """Return one line of the history: the entry's time, certificate, status and threshold."""
    when = datetime.fromtimestamp(entry.time, UTC)
    state = entry.certificate_state
    certificate = state.certificate
    line = (
        f"  {when:%Y-%m-%d %H:%M} UTC  {certificate.id}  {state.status:9}  "
        f"λ̂ = {certificate.lambda_hat:.3f} m, {certificate.n_unlabeled:,} unlabelled scans"
    )
    if certificate.ignored:
        line += f", {len(certificate.ignored)} ignored"
    if entry.subject != bundle.subject:
        line += " (another bundle)"
    return line
