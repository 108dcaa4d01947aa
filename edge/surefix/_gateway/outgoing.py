"""What the core hands to the MQTT shell."""

Outgoing = tuple[str, bytes, bool]  # topic, payload, retained
