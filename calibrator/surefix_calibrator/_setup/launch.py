"""The last step: from the survey to a bundle, here or on another machine, and from the bundle to a live gateway."""

import shlex
from typing import Any

from msgspec.structs import replace

from surefix._base import BundleError, InputError
from surefix._bundle import Bundle, Certificate, read_bundle, unpack_bundle
from surefix._gateway.config import load_config
from surefix._gateway.web import ListenAddress
from surefix._locate import Engine
from surefix._signals import ReceiverColumns
from surefix_calibrator._setup.children import Child, can_export, export_stage, more_walking_asked
from surefix_calibrator._setup.folder import BUNDLE_FILE, CONFIG_FILE, REPORT_FILE, SITE_FILE, TABLE_FILES
from surefix_calibrator._setup.live import LiveGateway
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.session import Session

_README = """\
This is a Surefix survey. On a computer that has surefix[calibrate], run this in the same folder:

    {command}

Then give {bundle} to the set-up page, under "Go live".
"""


class Launch:
    """It is used by one thread at a time, as its session is. `port` is the set-up page's own."""

    def __init__(self, session: Session, port: int) -> None:
        self._session = session
        self._folder = session.folder
        self._port = port
        self._can_export = can_export()
        self._export: Child | None = None
        self._exported_digest = ""
        self._failure: str | None = None
        self._gateway: LiveGateway | None = None
        self._served_settings = b""
        self._certificate = self._read_certificate()

    def calibrate(self) -> None:
        """Start the export, unless one is running. Raises InputError if the survey is not ready for it."""
        if self._export:
            return
        if not self._can_export:
            raise InputError("This machine has only the gateway's side of Surefix. Download the survey instead.")
        arguments = self._export_arguments(self._ready_progress())
        self._failure = None
        self._exported_digest = self._session.survey_digest
        self._export = Child(arguments, self._folder.path)

    def survey_zip(self) -> bytes:
        """All that `export` needs, with the command. Raises InputError if the survey is not ready for it."""
        command = shlex.join(["surefix", *self._export_arguments(self._ready_progress())])
        plans = {floor.picture.file for floor in self._session.journal.floors if floor.picture}
        names = [name for name in (*TABLE_FILES.values(), SITE_FILE, *sorted(plans)) if (self._folder / name).exists()]
        return self._folder.zipped(names, _README.format(command=command, bundle=BUNDLE_FILE))

    def upload_bundle(self, content: bytes) -> None:
        """Go live with a bundle from elsewhere. Raises InputError, and keeps any old one, unless it suits the site."""
        try:
            bundle = unpack_bundle(content, "The upload")
            Engine(bundle)  # which loads its graph, as the gateway will
        except BundleError as error:
            raise InputError(str(error)) from None
        self._check_suits(bundle)
        self._folder.write(BUNDLE_FILE, content)
        self._folder.write(REPORT_FILE, None)  # it described the old bundle
        self._take_bundle(self._session.survey_digest)

    def set_live(self, is_live: bool) -> None:
        """The gateway starts or stops at the next `turn`. One that has failed is tried again."""
        if is_live and self._certificate is None:
            raise InputError("There is no bundle to go live with yet. Calibrate first.")
        self._served_settings = b""
        self._session.adopt(replace(self._session.journal, is_live=is_live))

    def turn(self) -> None:
        """Follow the export and the gateway. Call it several times a second, always from the same thread."""
        if self._export and not self._export.is_running:
            export = self._export
            self._export = None
            self._conclude(export)
        is_wanted = self._session.journal.is_live and self._certificate is not None
        # A gateway notices a new bundle by itself, but reads its other files only at its start.
        settings = self._settings() if is_wanted else b""
        if self._gateway and (not is_wanted or settings != self._served_settings):
            self._gateway.stop()
            self._gateway = None
        if is_wanted and self._gateway is None:
            self._start_gateway()
            self._served_settings = settings
        if self._gateway:
            self._gateway.turn()

    def close(self) -> None:
        """Stop the children. The gateway stays stopped, since a service may be about to take its place."""
        for child in (self._export, self._gateway):
            if child:
                child.stop()
        if self._session.journal.is_live:
            self.set_live(False)

    def view(self) -> dict[str, Any]:
        """For the page."""
        session = self._session
        progress = session.progress
        running = None
        if self._export:
            share, stage = export_stage(self._export)
            running = {"share": share, "stage": stage, "seconds": round(self._export.seconds)}
        return {
            "can_export": self._can_export,
            "obstacle": progress.obstacle,
            "command": shlex.join(["surefix", *self._export_arguments(progress)]),
            "running": running,
            "failure": self._failure,
            "certificate": self._certificate,
            "is_outdated": self._certificate is not None and session.journal.calibrated_on != session.survey_digest,
            "has_report": (self._folder / REPORT_FILE).exists(),
            "gateway": self._gateway.view(session.journal.tag or "") if self._gateway else None,
            "serve_command": shlex.join(["surefix", "serve", "--config", str(self._folder / CONFIG_FILE), "--http"]),
        }

    def _conclude(self, export: Child) -> None:
        session = self._session
        self._failure = export.failure
        if more := more_walking_asked(export):
            session.adopt(replace(session.journal, walking_asked=session.progress.check.walked + more))
        if self._failure is None:
            self._take_bundle(self._exported_digest)

    def _ready_progress(self) -> Progress:
        progress = self._session.write_tables()
        if progress.obstacle:
            raise InputError(progress.obstacle)
        return progress

    def _export_arguments(self, progress: Progress) -> list[str]:
        surveys = [TABLE_FILES[kind] for kind in ("walk", "spot") if progress.has_readings(kind)]
        check = ["--calibration", TABLE_FILES["check"]] if progress.uses_check else []
        return ["export", *surveys, *check, "-o", BUNDLE_FILE, "--site", SITE_FILE, "--report", REPORT_FILE]

    def _check_suits(self, bundle: Bundle) -> None:
        columns = ReceiverColumns(bundle.settings.receivers)
        heard = self._session.recording.log.receivers
        is_stranger = bool(heard) and all(columns.find(name) < 0 for name in heard)
        if is_stranger or bundle.settings.frame.crs != "local":
            raise InputError("That bundle is of another site: its receivers or coordinates are not this survey's.")

    def _take_bundle(self, digest: str) -> None:
        self._failure = None
        self._certificate = self._read_certificate()
        self._served_settings = b""
        self._session.adopt(replace(self._session.journal, calibrated_on=digest, is_live=True))

    def _read_certificate(self) -> Certificate | None:
        if not (self._folder / BUNDLE_FILE).exists():
            return None
        try:
            return read_bundle(self._folder / BUNDLE_FILE).certificate
        except BundleError as error:
            self._failure = str(error)
            return None

    def _settings(self) -> bytes:
        paths = [self._folder / name for name in (CONFIG_FILE, SITE_FILE)]
        return repr([path.stat().st_mtime_ns for path in paths if path.exists()]).encode()

    def _start_gateway(self) -> None:
        try:
            config = load_config(self._folder / CONFIG_FILE)
            has_map = bool(config.http) and ListenAddress.parse(config.http or "").port != self._port
            self._gateway = LiveGateway(config, self._folder.path, self._session.clock, has_map)
        except InputError as error:
            self._failure = str(error)
            self.set_live(False)
