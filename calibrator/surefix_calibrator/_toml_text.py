"""Writes settings as TOML that a person can go on editing.

The standard library has no TOML writer, and a gateway should not need to install one.
"""

import json
from collections.abc import Mapping
from typing import Any


def toml_text(fields: Mapping[str, Any]) -> str:
    """Return the fields as a TOML file of version 1. A key whose value is None is left out."""
    plain: dict[str, Any] = {"version": 1}
    sections = []
    for key, value in fields.items():
        if isinstance(value, dict):
            sections.append(f"[{key}]\n{_pairs(value)}")
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            sections += [f"[[{key}]]\n{_pairs(item)}" for item in value]
        else:
            plain[key] = value
    return "\n".join([_pairs(plain), *sections])


def _pairs(fields: Mapping[str, Any]) -> str:
    return "".join(f"{assignment}\n" for assignment in _assignments(fields))


def _assignments(fields: Mapping[str, Any]) -> list[str]:
    return [f"{_key(key)} = {_value(value)}" for key, value in fields.items() if value is not None]


def _key(key: str) -> str:
    return key if key.isascii() and key.isidentifier() else _value(key)


def _value(value: object) -> str:
    """Return the value as TOML. A dict becomes an inline table."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_assignments(value))} }}"
    # JSON's strings, numbers and arrays are valid TOML, except that JSON does not escape the DEL character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
