"""The length encoding that protobuf and MQTT share."""


def varint(number: int) -> bytes:
    """Seven bits a byte, lowest first, with the top bit set on all but the last."""
    digits = bytearray()
    while number > 0x7F:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    digits.append(number)
    return bytes(digits)
