"""A gateway's certificate in force and its past ones, as `surefix inspect --state` shows them."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from surefix._bundle import Bundle
from surefix._gateway.service.state import Entry, certificate_state_of


def history_payload(bundle: Bundle, history: Sequence[Entry]) -> dict[str, Any]:
    """The published certificate, with a `history` list, newest first."""
    past = [{"time": entry.time} | entry.certificate_state.payload() for entry in history]
    return certificate_state_of(bundle, history).payload() | {"history": past}


def history_in_words(bundle: Bundle, history: Sequence[Entry]) -> str:
    """The same for a person."""
    current = certificate_state_of(bundle, history)
    status = f"Status: {current.status}"
    if current.drift:
        status += f". {current.drift.reason}. {current.drift.advice}"
    lines = [current.certificate.in_words(), status]
    lines += [f"  {name} is ignored: {why}" for name, why in current.ignored.items()]
    lines.append("History, newest first:")
    for entry in history:
        when = datetime.fromtimestamp(entry.time, UTC)
        past = entry.certificate_state.certificate
        line = (
            f"  {when:%Y-%m-%d %H:%M} UTC  {past.id}  {entry.certificate_state.status:9}  "
            f"λ̂ = {past.lambda_hat:.3f} m, {past.n_unlabeled:,} unlabelled scans"
        )
        if entry.subject != bundle.subject:
            line += " (another bundle)"
        lines.append(line)
    return "\n".join(lines)
