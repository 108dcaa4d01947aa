"""Prints results for programs to read."""

import msgspec


def print_json(value: object) -> None:
    """Print the value as indented JSON."""
    print(msgspec.json.format(msgspec.json.encode(value)).decode())
