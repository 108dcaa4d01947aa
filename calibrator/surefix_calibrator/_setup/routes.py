"""Answers each path of the set-up page. Every write is answered with the new state."""

import hashlib
import threading
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import Any

import msgspec
from msgspec.structs import replace

from surefix._base import InputError, read_limited
from surefix._bundle import MAX_BUNDLE_BYTES
from surefix._feeds import FEEDS
from surefix._gateway.web import Response
from surefix._geometry import LARGEST_IMAGE, image_type
from surefix_calibrator._companion import LARGEST_FILE, read_companion
from surefix_calibrator._setup import config_edits, picture_edits, receiver_edits, site_edits, walk_edits
from surefix_calibrator._setup.all_feeds import AllFeedsListener
from surefix_calibrator._setup.calibration import Calibration
from surefix_calibrator._setup.edits import ChooseTag, FloorNumber, HideDevice, SetAveraging, read_edit
from surefix_calibrator._setup.folder import BUNDLE_FILE, REPORT_FILE
from surefix_calibrator._setup.hosted_gateway import HostedGateway
from surefix_calibrator._setup.journal import Point
from surefix_calibrator._setup.live_view import gateway_view, receivers_view
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.server import Query, Writer, page
from surefix_calibrator._setup.session import Session, Undo
from surefix_calibrator._setup.site_import import ImportSite
from surefix_calibrator._setup.view import moment_view, survey_view

_LARGEST_EDIT = 2**16  # bytes; a room with every corner that it may have needs a twentieth of this
_EDITS = msgspec.json.Decoder(
    ChooseTag
    | SetAveraging
    | HideDevice
    | Undo
    | config_edits.SetHomeAssistant
    | config_edits.SetHistory
    | config_edits.NameDevice
    | config_edits.RenameReceiver
    | picture_edits.LineUpPicture
    | receiver_edits.PlaceReceiver
    | receiver_edits.RemoveReceiver
    | receiver_edits.LeaveOutReceiver
    | receiver_edits.MeasureAgain
    | site_edits.SetSize
    | site_edits.SetScale
    | site_edits.SetOrigin
    | site_edits.DeleteFloor
    | site_edits.AddRoom
    | site_edits.ChangeRoom
    | site_edits.SetRoomsOnly
    | site_edits.SetGeoreference
    | walk_edits.Tap
    | walk_edits.Improve
    | walk_edits.Restart
    | walk_edits.Pause
    | walk_edits.Skip
    | walk_edits.Move
    | walk_edits.Delete
)


class _Label(msgspec.Struct):
    device: str
    floor: FloorNumber
    at: Point


class Routes:
    """Answers the page's requests. Each route holds `lock` while it touches the session."""

    def __init__(
        self,
        session: Session,
        calibration: Calibration,
        listener: AllFeedsListener,
        gateway: HostedGateway,
        lock: threading.Lock,
        service_unit: str,
        view_token: str | None,
    ) -> None:
        self._session = session
        self._calibration = calibration
        self._listener = listener
        self._gateway = gateway
        self._lock = lock
        self._view_token = view_token
        self._survey: tuple[Progress, int | None, bytes] | None = None  # the last view, and what it was made from
        self.readers: dict[str, Callable[[Query], Response]] = {
            "/": page,
            "/state": self._read_state,
            "/plan": self._read_plan,
            "/survey.zip": self._read_survey,
            "/report": self._read_report,
            "/surefix.service": lambda _: Response.text(HTTPStatus.OK, service_unit.rstrip()),
        }
        self.writers = {
            "/edit": Writer(self._edit, _LARGEST_EDIT),
            "/plan": self._writer(self._upload_plan, LARGEST_IMAGE),
            "/companion": Writer(self._import_companion, LARGEST_FILE),
            "/label": Writer(self._add_label, _LARGEST_EDIT),
            "/bundle": self._writer(lambda _, body: calibration.upload_bundle(body), MAX_BUNDLE_BYTES),
            "/calibrate": self._writer(lambda *_: calibration.calibrate(), _LARGEST_EDIT),
        }

    def gateway_page(self, path: str, query: Query) -> Response:
        """Return one of the gateway's read-only pages."""
        if serving := self._gateway.serving:
            return serving.pages.page(path, dict(query))
        if path in ("/", "/metrics") or path.startswith(("/map/live", "/map/site", "/api/")):
            return Response.text(
                HTTPStatus.SERVICE_UNAVAILABLE, "The gateway is not running yet. Set the site up first."
            )
        return Response.text(HTTPStatus.NOT_FOUND, "No such page.")

    def health(self) -> Response:
        """Return the gateway's health. A site that has no bundle yet is healthy if it hears the broker."""
        if serving := self._gateway.serving:
            return serving.pages.health()
        if self._calibration.is_void:
            return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, "a receiver or the plan has moved; calibrate again")
        if self._gateway.failure:
            return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, "the gateway cannot start")
        if problem := self._listener.problem:
            return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, f"no broker: {problem}")
        if (self._session.folder / BUNDLE_FILE).exists():
            return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, "the gateway is starting")
        return Response.text(HTTPStatus.OK, "ok")

    def _writer(self, write: Callable[[Query, bytes], None], largest: int) -> Writer:
        """Return a POST handler that calls `write` under the lock, and answers with the new state."""

        def answer(query: Query, body: bytes) -> Response:
            floor = _floor(query)
            with self._lock:
                write(query, body)
                return self._state(query, floor)

        return Writer(answer, largest)

    def _edit(self, query: Query, body: bytes) -> Response:
        """Apply the edit in the request's body, and answer with the new state."""
        arrival = self._session.clock()  # before any wait for the lock
        floor = _floor(query)
        edit = read_edit(body, _EDITS)
        if isinstance(edit, ChooseTag):
            # A typed id is replaced by its public name, because it may have an alias, or may hold a secret key that
            # must not be stored.
            edit = replace(edit, name=self._listener.public_name(edit.name))
        with self._lock:
            self._session.edit(edit, arrival)
            return self._state(query, floor)

    def _upload_plan(self, query: Query, body: bytes) -> None:
        self._session.upload_plan(_floor(query), body, is_turned="turned" in query)

    def _import_companion(self, query: Query, body: bytes) -> Response:
        """Import ESPresense-companion's config. It holds a password, so it is never stored."""
        floor = _floor(query)
        imported = read_companion(body, "The file")
        with self._lock:
            self._session.edit(ImportSite(imported.site), self._session.clock())
            return self._state(query, floor, imported.notes)

    def _add_label(self, query: Query, body: bytes) -> Response:
        """Tell the gateway the device's true place from the request's body, and answer with the state."""
        try:
            label = msgspec.json.decode(body, type=_Label)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise InputError("A label needs a device, a floor and a place.") from None
        journal = self._session.journal
        at = site_edits.place_on(site_edits.scaled_floor(journal, label.floor), label.at)
        self._gateway.add_label(label.device, at, label.floor if journal.has_floors else None)
        return self._read_state(query)

    def _read_state(self, query: Query) -> Response:
        with self._lock:
            return self._state(query, _floor(query))

    def _state(self, query: Query, floor: int, notes: Sequence[str] = ()) -> Response:
        """Return all that the page shows, as JSON.

        The survey is large, so it is left out if the query's `version` shows that the page already has the current one.
        """
        session = self._session
        selected = query.get("selected") or session.journal.tag or ""
        survey = self._survey_json(floor)
        version = hashlib.sha256(survey).hexdigest()[:12]
        state: dict[str, Any] = moment_view(session) | {
            "version": version,
            "survey": None if query.get("version") == version else msgspec.Raw(survey),
            "broker": {"address": self._listener.address, "problem": self._listener.problem, "feeds": FEEDS},
            "census": session.census.listing(session.clock(), query.get("search", "")),
            "calibration": self._calibration.view(),
            "live": gateway_view(self._gateway, session, selected),
            "receivers": receivers_view(self._gateway, session, selected, self._listener.receiver_titles),
            "notes": notes,
            "view_token": self._view_token,
        }
        return Response(HTTPStatus.OK, "application/json", msgspec.json.encode(state))

    def _survey_json(self, floor: int) -> bytes:
        """Return the survey's view as JSON. It is cached until the progress or the floor changes."""
        progress = self._session.progress
        if self._survey is None or self._survey[:2] != (progress, floor):
            self._survey = (progress, floor, msgspec.json.encode(survey_view(progress, floor)))
        return self._survey[2]

    def _read_plan(self, query: Query) -> Response:
        """Return a plan's image. The name in the request is only looked up, and never joined to the folder."""
        for floor in self._session.journal.floors:
            for picture in (floor.picture, floor.new_picture):
                if picture and picture.file == query.get("name"):
                    content = read_limited(self._session.folder / picture.file, LARGEST_IMAGE)
                    return Response(HTTPStatus.OK, image_type(content, picture.file), content)
        return Response.text(HTTPStatus.NOT_FOUND, "No such plan.")

    def _read_survey(self, _: Query) -> Response:
        with self._lock:
            return Response(HTTPStatus.OK, "application/zip", self._calibration.survey_zip())

    def _read_report(self, _: Query) -> Response:
        """Return the export's HTML report, or a 404 if there is none yet."""
        path = self._session.folder / REPORT_FILE
        if not path.exists():
            return Response.text(HTTPStatus.NOT_FOUND, "There is no report yet. Calibrate first.")
        return Response(HTTPStatus.OK, "text/html; charset=utf-8", path.read_bytes())


def _floor(query: Query) -> int:
    """Return the floor number in the query, or 0 if it has none. Raises InputError for a bad number."""
    try:
        number: int = msgspec.convert(query.get("floor", "0"), FloorNumber, strict=False)
    except msgspec.ValidationError:
        raise InputError("A floor's number is a whole number from -20 to 200.") from None
    return number
