"""The last step: from the survey to a bundle, here or on another machine, and from the bundle to a live gateway."""

import shlex
from typing import Any

from msgspec.structs import replace

from surefix._base import BundleError, InputError
from surefix._bundle import Bundle, Certificate, read_bundle, unpack_bundle
from surefix._locate import Engine
from surefix._signals import ReceiverColumns
from surefix_calibrator._setup.export_job import ExportJob, can_export
from surefix_calibrator._setup.folder import BUNDLE_FILE, REPORT_FILE, SITE_FILE, TABLE_FILES
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.session import Session

_README = """\
This is a Surefix survey. On a computer that has surefix[calibrate], run this in the same folder:

    {command}

Then give {bundle} to the set-up page, under "Go live".
"""


class Calibration:
    """It is used by one thread at a time, as its session is. `port` is the set-up page's own."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._folder = session.folder
        self._can_export = can_export()
        self._export: ExportJob | None = None
        self._exported_digest = ""
        self._failure: str | None = None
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
        self._export = ExportJob(arguments, self._folder.path)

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

    def turn(self) -> None:
        """Take the result of an export that has ended. Call it several times a second."""
        if self._export and not self._export.is_running:
            export = self._export
            self._export = None
            self._conclude(export)

    def close(self) -> None:
        """Stop any export that is running."""
        if self._export:
            self._export.stop()

    def view(self) -> dict[str, Any]:
        """For the page."""
        session = self._session
        progress = session.progress
        running = None
        if self._export:
            share, stage = self._export.stage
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
        }

    def _conclude(self, export: ExportJob) -> None:
        session = self._session
        self._failure = export.failure
        if more := export.more_walking_asked:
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
        self._session.adopt(replace(self._session.journal, calibrated_on=digest))

    def _read_certificate(self) -> Certificate | None:
        if not (self._folder / BUNDLE_FILE).exists():
            return None
        try:
            return read_bundle(self._folder / BUNDLE_FILE).certificate
        except BundleError as error:
            self._failure = str(error)
            return None
