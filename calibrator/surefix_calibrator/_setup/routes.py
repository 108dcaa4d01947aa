"""What each path of the set-up page does. Every write is answered with the new state."""

import hashlib
import threading
from collections.abc import Callable
from http import HTTPStatus
from typing import Any

import msgspec
from msgspec.structs import replace

from surefix._base import InputError, read_limited
from surefix._bundle import MAX_BUNDLE_BYTES
from surefix._feeds import FEEDS
from surefix._gateway.web import Response
from surefix._geometry import LARGEST_IMAGE, image_type
from surefix_calibrator._setup import site_edits, walk_edits
from surefix_calibrator._setup.all_feeds import AllFeedsListener
from surefix_calibrator._setup.calibration import Calibration
from surefix_calibrator._setup.edits import ChooseTag, FloorNumber, SetAveraging, read_edit
from surefix_calibrator._setup.folder import BUNDLE_FILE, REPORT_FILE
from surefix_calibrator._setup.hosted_gateway import HostedGateway
from surefix_calibrator._setup.live_view import gateway_view
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.server import Query, Writer, page
from surefix_calibrator._setup.session import Session, Undo
from surefix_calibrator._setup.view import moment_view, survey_view

_LARGEST_EDIT = 2**16  # bytes; a room with every corner that it may have needs a twentieth of this
_EDITS = msgspec.json.Decoder(
    ChooseTag
    | SetAveraging
    | Undo
    | site_edits.SetSize
    | site_edits.SetScale
    | site_edits.SetOrigin
    | site_edits.DeleteFloor
    | site_edits.AddRoom
    | site_edits.ChangeRoom
    | site_edits.SetRoomsOnly
    | site_edits.SetGeoreference
    | walk_edits.Tap
    | walk_edits.WalkOn
    | walk_edits.Pause
    | walk_edits.Skip
    | walk_edits.Move
    | walk_edits.Delete
)


class Routes:
    """Each holds `lock` while it touches the session."""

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
            "/plan": self._writer(lambda query, body: session.upload_plan(_floor(query), body), LARGEST_IMAGE),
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
        if self._gateway.failure:
            return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, "the gateway cannot start")
        if problem := self._listener.problem:
            return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, f"no broker: {problem}")
        if (self._session.folder / BUNDLE_FILE).exists():
            return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, "the gateway is starting")
        return Response.text(HTTPStatus.OK, "ok")

    def _writer(self, write: Callable[[Query, bytes], None], largest: int) -> Writer:
        def answer(query: Query, body: bytes) -> Response:
            floor = _floor(query)
            with self._lock:
                write(query, body)
                return self._state(query, floor)

        return Writer(answer, largest)

    def _edit(self, query: Query, body: bytes) -> Response:
        arrival = self._session.clock()  # before any wait for the lock
        floor = _floor(query)
        edit = read_edit(body, _EDITS)
        if isinstance(edit, ChooseTag):
            # A typed id may have an alias, or hold a key that must not be stored.
            edit = replace(edit, name=self._listener.public_name(edit.name))
        with self._lock:
            self._session.edit(edit, arrival)
            return self._state(query, floor)

    def _read_state(self, query: Query) -> Response:
        with self._lock:
            return self._state(query, _floor(query))

    def _state(self, query: Query, floor: int) -> Response:
        """The survey, which is large, is left out if the page says that it has this `version` of it."""
        session = self._session
        survey = self._survey_json(floor)
        version = hashlib.sha256(survey).hexdigest()[:12]
        state: dict[str, Any] = moment_view(session) | {
            "version": version,
            "survey": None if query.get("version") == version else msgspec.Raw(survey),
            "broker": {"address": self._listener.address, "problem": self._listener.problem, "feeds": FEEDS},
            "census": session.census.listing(session.clock(), query.get("search", "")),
            "calibration": self._calibration.view(),
            "live": gateway_view(self._gateway, session.journal.tag),
            "view_token": self._view_token,
        }
        return Response(HTTPStatus.OK, "application/json", msgspec.json.encode(state))

    def _survey_json(self, floor: int) -> bytes:
        progress = self._session.progress
        if self._survey is None or self._survey[:2] != (progress, floor):
            self._survey = (progress, floor, msgspec.json.encode(survey_view(progress, floor)))
        return self._survey[2]

    def _read_plan(self, query: Query) -> Response:
        """A name from a request is only ever looked up among the journal's, and never joined to the folder."""
        for floor in self._session.journal.floors:
            if floor.picture and floor.picture.file == query.get("name"):
                content = read_limited(self._session.folder / floor.picture.file, LARGEST_IMAGE)
                return Response(HTTPStatus.OK, image_type(content, floor.picture.file), content)
        return Response.text(HTTPStatus.NOT_FOUND, "No such plan.")

    def _read_survey(self, _: Query) -> Response:
        with self._lock:
            return Response(HTTPStatus.OK, "application/zip", self._calibration.survey_zip())

    def _read_report(self, _: Query) -> Response:
        path = self._session.folder / REPORT_FILE
        if not path.exists():
            return Response.text(HTTPStatus.NOT_FOUND, "There is no report yet. Calibrate first.")
        return Response(HTTPStatus.OK, "text/html; charset=utf-8", path.read_bytes())


def _floor(query: Query) -> int:
    try:
        number: int = msgspec.convert(query.get("floor", "0"), FloorNumber, strict=False)
    except msgspec.ValidationError:
        raise InputError("A floor's number is a whole number from -20 to 200.") from None
    return number
