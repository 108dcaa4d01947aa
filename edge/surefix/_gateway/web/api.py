"""Answers GET /api/devices and GET /api/history. docs/rooms.md describes them, and their fields are stable."""

import csv
import io
import math
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from http import HTTPStatus
from typing import Any

import msgspec

from surefix._base import InputError
from surefix._gateway.rooms import is_certain
from surefix._gateway.service import Daemon, StayFilter
from surefix._gateway.web.access import Response
from surefix._locate import FixRecord

_MOST_STAYS = 10_000  # in one answer, which is then about 1.5 MB
_USUAL_STAYS = 1000
_FIX_FIELDS = ("x", "y", "floor", "radius", "latitude", "longitude", "moving", "certified", "reason")
_DEVICE_FIELDS = ("device", "room", "certain", "certified_rooms", "entered", "last_heard", *_FIX_FIELDS)
_STAY_FIELDS = ("device", "room", "start", "end", "ongoing", "certain_share")
_DATE_FIELDS = ("entered", "last_heard", "start", "end")
_FORMULA_STARTS = ("=", "+", "-", "@")

_Row = dict[str, Any]


def api_response(daemon: Daemon, path: str, query: Mapping[str, str]) -> Response | None:
    """Return the answer to a request, or None if the path is not one of the API's."""
    route = _ROUTES.get(path)
    if route is None:
        return None
    try:
        return route(daemon, query)
    except InputError as error:
        return Response.text(HTTPStatus.BAD_REQUEST, str(error))


def _devices(daemon: Daemon, query: Mapping[str, str]) -> Response:
    """Answer /api/devices with the live devices that match the query, as JSON or CSV."""
    _check_parameters(query, ("device", "room"))
    gateway = daemon.gateway
    rows = [_device_row(daemon, *entry) for entry in gateway.devices.newest(len(gateway.devices))]
    for field in ("device", "room"):
        if field in query:
            rows = [row for row in rows if row[field] == query[field]]
    rows.sort(key=lambda row: row["device"])
    if query.get("format") == "csv":
        return _csv(_DEVICE_FIELDS, rows)
    return _json({"devices": rows, "live": daemon.fault is None})


def _device_row(daemon: Daemon, device: str, payload: bytes, heard_at: float) -> _Row:
    """Return one device's row for /api/devices, from the JSON of its latest fix."""
    gateway = daemon.gateway
    fix = msgspec.json.decode(payload, type=FixRecord)
    drift = gateway.certificate_state.drift
    if drift and fix.certified:  # a fix from before the certificate was withdrawn must not be shown as certified
        fix.certified = False
        fix.reason = drift.reason
    # The room comes from the stay, as in the MQTT room lists, so a fix without a position does not clear it.
    stay = gateway.rooms.occupancy.stay_of(device)
    has_stay = stay is not None and stay.fixes > 0
    room = stay.room if stay else fix.room
    row = {
        "device": device,
        "room": room,
        "certain": is_certain(fix, room),
        "certified_rooms": fix.certified_rooms if fix.certified else None,
        "entered": round(stay.start + gateway.reader.clock_offset, 1) if stay and has_stay else None,
        "last_heard": round(heard_at + gateway.reader.clock_offset, 1),
    }
    return row | {field: getattr(fix, field) for field in _FIX_FIELDS}


def _history(daemon: Daemon, query: Mapping[str, str]) -> Response:
    """Answer /api/history with the stays that match the query, as JSON or CSV."""
    if not daemon.history.days:
        return Response.text(HTTPStatus.NOT_FOUND, "This gateway keeps no history. Set history_days to keep one.")
    _check_parameters(query, ("device", "room", "since", "until", "limit"))
    since = _time(query, "since", -math.inf)
    until = _time(query, "until", math.inf)
    if since > until:
        raise InputError("since is later than until.")
    limit = _limit(query)
    try:
        # One stay more than the limit is fetched, to tell whether the answer is truncated.
        found = daemon.history.find(StayFilter(since, until, query.get("device"), query.get("room")), limit + 1)
    except sqlite3.Error as cause:
        return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, f"The history cannot be read ({cause}).")
    is_truncated = len(found) > limit
    rows = []
    for stay, is_ongoing in reversed(found[:limit]):
        share = round(stay.certain_fixes / stay.fixes, 2)
        values = (stay.device, stay.room, stay.start, stay.end, is_ongoing, share)
        rows.append(dict(zip(_STAY_FIELDS, values, strict=True)))
    if query.get("format") != "csv":
        return _json({"stays": rows, "truncated": is_truncated})
    if is_truncated and "limit" not in query:  # CSV has no field to say that the answer was truncated
        raise InputError(f"More than {limit:,} stays match. Narrow the search, or give a limit to get the latest ones.")
    return _csv(_STAY_FIELDS, rows)


_ROUTES: dict[str, Callable[[Daemon, Mapping[str, str]], Response]] = {
    "/api/devices": _devices,
    "/api/history": _history,
}


def _check_parameters(query: Mapping[str, str], known: Sequence[str]) -> None:
    """Raise InputError for an unknown parameter or format. A misspelt filter would otherwise select everything."""
    for name in query.keys() - {*known, "format", "token"}:
        raise InputError(f"There is no parameter {name[:40]!r}. Use {', '.join(known)} or format.")
    if query.get("format", "json") not in ("json", "csv"):
        raise InputError("format must be json or csv.")


def _time(query: Mapping[str, str], name: str, default: float) -> float:
    """Return the query parameter `name` as Unix seconds, or `default` if it is absent.

    The value may be Unix seconds, or an ISO 8601 date or time. A time without a zone is taken as UTC.
    """
    if name not in query:
        return default
    text = query[name]
    try:
        seconds = float(text)
    except ValueError:
        seconds = _iso_seconds(text)
    if not math.isfinite(seconds):
        raise InputError(f"{name} must be Unix seconds, or a time such as 2026-03-01T08:00:00Z. Write + as %2B.")
    return seconds


def _iso_seconds(text: str) -> float:
    """Return an ISO 8601 time as Unix seconds, or NaN if it is not one. Without a zone it is taken as UTC."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _limit(query: Mapping[str, str]) -> int:
    """Return the query's `limit` on the number of stays, or the format's default. Raises InputError."""
    text = query.get("limit", str(_MOST_STAYS if query.get("format") == "csv" else _USUAL_STAYS))
    # The length is checked first, so that a huge run of digits is never converted.
    if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= _MOST_STAYS):
        raise InputError(f"limit must be a whole number from 1 to {_MOST_STAYS}.")
    return int(text)


def _json(content: object) -> Response:
    return Response(HTTPStatus.OK, "application/json", msgspec.json.encode(content))


def _csv(fields: Sequence[str], rows: Sequence[_Row]) -> Response:
    """Return the rows as a CSV response, with `fields` as its header."""
    table = io.StringIO()
    writer = csv.writer(table)
    writer.writerow(fields)
    writer.writerows([_cell(field, row[field]) for field in fields] for row in rows)
    return Response(HTTPStatus.OK, "text/csv; charset=utf-8", table.getvalue().encode())


def _cell(field: str, value: Any) -> object:
    """Return a value as a spreadsheet should get it. An apostrophe keeps a name from being run as a formula."""
    if value is None:
        return ""
    if field in _DATE_FIELDS:
        return f"{datetime.fromtimestamp(value, UTC):%Y-%m-%dT%H:%M:%SZ}"
    if isinstance(value, bool | tuple):
        return msgspec.json.encode(value).decode()
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
