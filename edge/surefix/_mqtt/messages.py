"""What the core hands to the MQTT shell."""

Outgoing = tuple[str, bytes, bool]  # topic, payload, retained

MAX_PAYLOAD = 32 * 1024
