"""Reads a versioned TOML file into a typed record. An unknown key is an error.

A message names the line or the key and the likely slip. It never quotes a line, which might hold a secret.
"""

import codecs
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from surefix._base.errors import InputError
from surefix._base.files import read_limited

_Record = TypeVar("_Record")

_LARGEST_FILE = 2**20  # bytes; thousands of rooms fit
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_USE_SLASHES = "Write paths with / and not with \\"
_ESCAPES = {"\b": "\\b", "\t": "\\t", "\n": "\\n", "\f": "\\f", "\r": "\\r"}

# Each pair is a pattern for a common mistake in a line that does not parse, and its remedy. The first match is used.
_TYPING_MISTAKES = (
    (r'"[^"]*\\', _USE_SLASHES),
    (r"[\u201c\u201d\u201e\u2018\u2019]", 'Write straight quotes (") for the curly ones'),
    (r"[\u00a0\u200b\ufeff\u2212\u2013]", "It holds a special space or dash; type the line again in a plain editor"),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point"),
    (r"=\s*(True|False|TRUE|FALSE|yes|no|on|off)\s*(#|$)", "Write true or false, in lower case"),
    (r"=\s*(?!true|false)[A-Za-z/.]", "Put text in double quotes"),
    (r"^\s*\w+\s*:", "Write key = value"),
)
_TYPE_WORDS = {
    "str": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}


def read_toml(path: Path) -> dict[str, Any]:
    """Return a TOML file's keys and values, other than its `version`. Raises InputError."""
    text = _decoded(path, read_limited(path, _LARGEST_FILE))
    try:
        fields = tomllib.loads(text)
    except tomllib.TOMLDecodeError as cause:
        raise InputError(f"{path}: is not valid TOML: {cause}.{_remedy_for_syntax(text, cause)}") from cause
    except RecursionError:
        raise InputError(f"{path}: is not valid TOML: it is nested too deeply.") from None
    _check_version(path, fields.pop("version", 1))
    for key, value in _strings_in(fields):
        # TOML reads "plans\floor.png" without complaint, as "plans", a form feed and "loor.png".
        escapes = [written for character, written in _ESCAPES.items() if character in value]
        if escapes and key != "name":
            raise InputError(f"{path}: in `{key}`, {escapes[0]} stands for a control character. {_USE_SLASHES}.")
    return fields


def to_record(
    fields: dict[str, Any], kind: type[_Record], source: object, manual: str = "docs/configuration.md"
) -> _Record:
    """Convert the fields to a `kind`. Raises InputError, which names `source`, the bad key and the `manual` page."""
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as cause:
        raise InputError(f"{source}: {_in_words(str(cause), kind)}. {manual} lists the keys.") from cause


def _decoded(path: Path, content: bytes) -> str:
    """Return the file's text with Unix line endings. A byte order mark selects UTF-16 or UTF-32."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as cause:
        line = content.count(b"\n", 0, cause.start) + 1
        raise InputError(f"{path}, line {line}: is not UTF-8 text. Save the file as UTF-8.") from cause
    if "\0" in text:
        raise InputError(f"{path}: is not UTF-8 text. Save the file as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")  # \x1a is the end-of-file mark of DOS


def _remedy_for_syntax(text: str, cause: tomllib.TOMLDecodeError) -> str:
    """Return a sentence on how to mend the line that did not parse, or "" if its mistake is not a known one."""
    lines = text.split("\n")
    place = re.search(r"at line (\d+)", str(cause))
    line = lines[int(place[1]) - 1] if place else lines[-1]
    return next((f" {remedy}." for sign, remedy in _TYPING_MISTAKES if re.search(sign, line)), "")


def _check_version(path: Path, version: object) -> None:
    """Raise InputError unless the file's `version` is 1."""
    if version in (1, "1", "1.0"):
        return
    if isinstance(version, int | float) and version > 1:
        raise InputError(f"{path}: has version {version}, and this Surefix reads version 1. Upgrade Surefix.")
    raise InputError(f"{path}: has version {version!r}. Write version = 1, without quotes.")


def _strings_in(value: object, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield every string at any depth, with the key that it stands under."""
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, list):
        for item in value:
            yield from _strings_in(item, key)
    elif isinstance(value, dict):
        for inner_key, item in value.items():
            yield from _strings_in(item, inner_key)


def _in_words(fault: str, kind: type) -> str:
    """Reword msgspec's validation message for a user, without Python's type names or any regular expression."""
    problem, _, place = fault.partition(" - at ")
    place = place.replace("$.", "")
    within = f" in {place}" if place else ""
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        return f"unknown key `{unknown[1]}`{within}{_likely_key(unknown[1], kind, bool(place))}"
    if missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        return f"the key `{missing[1]}` is missing{within}"
    if "matching regex" in problem:
        return f"{place} is empty, or has a character or a form that is not allowed there"
    if choice := re.fullmatch(r"Invalid enum value (.*)", problem, re.DOTALL):
        return f"{place} cannot be {choice[1]}"
    if mismatch := re.fullmatch(r"Expected `(\w+)[^`]*`, got `(\w+)`", problem):
        wanted, found = mismatch.groups()
        remedy = "; drop the quotes" if found == "str" and wanted in ("int", "float", "bool") else ""
        if (wanted, found) == ("array", "object"):
            remedy = "; give its heading double brackets"
        return f"{place} must be {_TYPE_WORDS.get(wanted, wanted)}, and is {_TYPE_WORDS.get(found, found)}{remedy}"
    if limit := re.fullmatch(r"Expected `(\w+)`(.*)", problem):
        return f"{place} must be {_TYPE_WORDS.get(limit[1], limit[1])}{limit[2]}"
    return f"{problem}{within}"


def _likely_key(unknown: str, kind: type, is_under_heading: bool) -> str:
    """Return a suggestion to append to the message about an unknown key, or "" if there is none."""
    import difflib  # imported here, because it is needed only after a mistake

    top_keys = getattr(kind, "__struct_fields__", ())
    if is_under_heading and unknown in (*top_keys, "version"):
        return "; move it above the first heading"
    _, records = msgspec.json.schema_components([kind])
    keys = {key for record in records.values() for key in record.get("properties", ())}
    similar = difflib.get_close_matches(unknown.casefold(), sorted(keys - {unknown}), n=1, cutoff=0.75)
    return f"; perhaps `{similar[0]}` is meant" if similar else ""
