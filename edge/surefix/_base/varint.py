"""The length encoding that protobuf and MQTT share."""


def varint(number: int) -> bytes:
    """Encode a number that is not negative as a variable-length integer.

    Each byte holds seven bits, the lowest first. The top bit is set on every byte but the last.
    """
    digits = bytearray()
    while number > 0x7F:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    digits.append(number)
    return bytes(digits)
