"""Keeps the folder's bundle up to date with what the user has drawn and measured.

The export runs on this machine if it can. Otherwise the user downloads the tables and uploads a bundle.
"""

import shlex
from itertools import count
from typing import Any

from msgspec.structs import replace

from surefix._base import BundleError, InputError
from surefix._bundle import Bundle, read_bundle, unpack_bundle
from surefix._locate import Engine
from surefix._signals import ReceiverColumns
from surefix_calibrator._setup.export_job import ExportJob, can_export
from surefix_calibrator._setup.export_plan import ExportPlan, export_plan
from surefix_calibrator._setup.folder import BUNDLE_FILE, POOL_FILE, REPORT_FILE, SITE_FILE, TABLE_FILES
from surefix_calibrator._setup.journal import Journal, Milestone
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.room_errors import room_errors
from surefix_calibrator._setup.session import Session

_MILESTONES_KEPT = 6
_QUIET_SECONDS = 1.5  # after an edit, so that placing six receivers does not start six exports
_README = """\
This is a Surefix survey. On a computer that has surefix[home] or surefix[calibrate], run this in the same folder:

    {command}

Then give {bundle} to the page, under "Live".
"""


class Calibration:
    """Starts exports and takes their results. It is used by one thread at a time, as its session is."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._folder = session.folder
        self._can_export = can_export()
        self._job: tuple[ExportJob, ExportPlan] | None = None
        self._failure: str | None = None
        self._failed_digest = ""
        self._planned: tuple[Progress, ExportPlan | None] | None = None
        self._bundle: Bundle | None = None
        self._bundle_time = 0
        self._room_errors: dict[str, float] = {}
        self._follow_bundle_file()
        journal = session.journal
        if self._is_certified and self._is_up_to_date and journal.marks and journal.certified_at is None:
            # A folder from an earlier release has no `certified_at`, so it is filled in from the last tap.
            session.adopt(self._with_certificate_noted(journal))

    @property
    def is_busy(self) -> bool:
        """Return whether an export is running, or is about to start."""
        return self._job is not None or self._is_due()

    @property
    def is_void(self) -> bool:
        """Return whether a moved receiver or plan has made the bundle's certificate untrue. Any thread may ask.

        A bundle that the user brought does not rest on the page's plan, so no edit makes it void.
        """
        bundle = self._bundle
        journal = self._session.journal
        if bundle is None or bundle.certificate.labels_needed or not journal.is_bundle_void:
            return False
        return journal.calibrated_on is not None and journal.certificate_id in (None, bundle.certificate.id)

    def turn(self) -> None:
        """Take the result of an export that has ended, and start one that is due. Call it several times a second."""
        # `_job` is a pair: the export's process, and the plan that it was started with.
        if self._job and not self._job[0].is_running:
            job, plan = self._job
            self._job = None
            self._conclude(job, plan)
        if self._job and not self._job[1].certifies and self._plan != self._job[1]:
            self.close()  # the plan has changed since this uncertified export began
        if self._job is None:
            self._follow_bundle_file()
            if self._bundle is None and self._session.journal.is_bundle_void:
                self._session.adopt(replace(self._session.journal, is_bundle_void=False))
            if self._session.seconds_since_edit >= _QUIET_SECONDS and self._is_due():
                self.calibrate()

    def calibrate(self) -> None:
        """Start the export, unless one is running. Raises InputError if the site is not ready for one."""
        if self._job:
            return
        if not self._can_export:
            raise InputError("This machine has only the gateway's side of Surefix. Download the survey instead.")
        plan = self._ready_plan()
        self._keep_foreign_bundle()
        self._failure = None
        self._job = (ExportJob(plan.arguments, self._folder.path), plan)

    def survey_zip(self) -> bytes:
        """Return a zip file of the inputs to `surefix export`, with a README that gives the command.

        Raises InputError if the site is not ready for an export.
        """
        command = shlex.join(["surefix", *self._ready_plan().arguments])
        plans = {floor.picture.file for floor in self._session.journal.floors if floor.picture}
        names = (*TABLE_FILES.values(), POOL_FILE, SITE_FILE, *sorted(plans))
        present = [name for name in names if (self._folder / name).exists()]
        return self._folder.zipped(present, _README.format(command=command, bundle=BUNDLE_FILE))

    def upload_bundle(self, content: bytes) -> None:
        """Replace the folder's bundle with an uploaded one.

        Raises InputError, and keeps the old bundle, if the upload is damaged or belongs to another site.
        """
        try:
            bundle = unpack_bundle(content, "The upload")
            Engine(bundle)  # which loads its graph, as the gateway will
        except BundleError as error:
            raise InputError(str(error)) from None
        self._check_suits(bundle)
        self.close()
        self._keep_foreign_bundle()
        self._folder.write(BUNDLE_FILE, content)
        self._folder.write(REPORT_FILE, None)  # it described the old bundle
        self._take_bundle(self._plan, ())

    def close(self) -> None:
        """Stop any export that is running."""
        if self._job:
            self._job[0].stop()
            self._job = None

    def view(self) -> dict[str, Any]:
        """Return what the page shows of the calibration."""
        journal = self._session.journal
        plan = self._plan if self._may_replace_bundle() else None
        running = None
        if self.is_busy:
            share, stage = self._job[0].stage if self._job else (0.0, "Starting")
            running = {"share": share, "stage": stage, "certifies": bool(plan and plan.certifies)}
        return {
            "can_export": self._can_export,
            "obstacle": None if plan else self._session.progress.obstacle,
            "command": plan and shlex.join(["surefix", *plan.arguments]),
            "running": running,
            "failure": self._failure,
            "has_bundle": self._bundle is not None,
            "is_certified": self._is_certified,
            "is_void": self.is_void,
            "is_outdated": plan is not None and not self._is_up_to_date,
            "has_report": self._is_certified and (self._folder / REPORT_FILE).exists(),
            "milestones": journal.milestones,
            "plan_warnings": journal.plan_warnings,
            "room_errors": self._room_errors,
        }

    @property
    def _plan(self) -> ExportPlan | None:
        """Return the export that the site is ready for, if any. It is cached until the progress changes."""
        progress = self._session.progress
        if self._planned is None or self._planned[0] is not progress:
            self._planned = (progress, export_plan(progress))
        return self._planned[1]

    @property
    def _is_certified(self) -> bool:
        return self._bundle is not None and not self._bundle.certificate.labels_needed

    @property
    def _is_up_to_date(self) -> bool:
        """Return whether the bundle was made from the present taps and plan, and is not void."""
        plan = self._plan
        journal = self._session.journal
        if self._bundle is None or plan is None or journal.is_bundle_void:
            return False
        return plan.digest == journal.calibrated_on

    def _may_replace_bundle(self) -> bool:
        """Return whether there is an export to make. An uncertified one never replaces a valid certificate."""
        plan = self._plan
        if plan is None:
            return False
        return plan.certifies or not self._is_certified or self.is_void

    def _is_due(self) -> bool:
        """Return whether an export should start without being asked for."""
        plan = self._plan
        journal = self._session.journal
        if plan is None or not self._can_export or not self._may_replace_bundle():
            return False
        if self._is_up_to_date or plan.digest == self._failed_digest:
            return False
        if not plan.certifies:
            return True
        # Only the user knows when a survey is finished, so an export does not start by itself after a survey tap.
        is_surveying = journal.marks[-1].kind in ("walk", "spot") and not journal.is_bundle_void
        return not journal.is_walking and not is_surveying and self._session.is_settled

    def _ready_plan(self) -> ExportPlan:
        """Write the files that the export reads, and return its plan. Raises InputError if there is none to make."""
        progress = self._session.write_tables()
        plan = self._plan
        if plan is None or not self._may_replace_bundle():
            raise InputError(progress.obstacle)
        if not plan.certifies:
            self._session.write_pool()
        return plan

    def _conclude(self, job: ExportJob, plan: ExportPlan) -> None:
        """Take the bundle of an export that has ended, or note why it failed."""
        session = self._session
        self._failure = job.failure
        if more_seconds := job.more_walking_asked:
            session.adopt(replace(session.journal, walking_asked=session.progress.check.walked + more_seconds))
        if self._failure:
            self._failed_digest = plan.digest
        else:
            self._take_bundle(plan, job.plan_warnings)

    def _take_bundle(self, plan: ExportPlan | None, plan_warnings: tuple[str, ...]) -> None:
        """Read the new bundle, and note in the journal what it was made from."""
        self._failure = None
        self._follow_bundle_file()
        if self._bundle is None:
            return
        progress = self._session.progress
        certificate = self._bundle.certificate
        journal = replace(
            progress.journal,
            calibrated_on=plan and plan.digest,
            certificate_id=certificate.id,
            # If something moved again during the export, the new bundle is void too.
            is_bundle_void=progress.journal.is_bundle_void and plan != self._plan,
            plan_warnings=plan_warnings,
        )
        if self._is_certified:
            journal = self._with_certificate_noted(journal)
        elif plan and plan.certifies:  # The export could not use every stop, so the user is asked for more.
            journal = replace(journal, rings_wanted=progress.stops + certificate.labels_needed)
        self._session.adopt(journal)

    def _with_certificate_noted(self, journal: Journal) -> Journal:
        """Return the journal with the bundle's radii among its milestones, and with the time of its last tap."""
        if self._bundle is None:
            return journal
        progress = self._session.progress
        certificate = self._bundle.certificate
        milestone = Milestone(progress.stops, certificate.mean_radius, certificate.moving_radius)
        # A check walk or a corrected plan can change the radius without adding stops. The new milestone then replaces
        # the old one for that number of stops.
        earlier = [one for one in journal.milestones if one.stops < milestone.stops]
        certified_at = progress.marks[-1].until if progress.marks else None
        milestones = (*earlier, milestone)[-_MILESTONES_KEPT:]
        return replace(journal, milestones=milestones, certified_at=certified_at)

    def _follow_bundle_file(self) -> None:
        """Read the bundle if the file has changed. The user may replace it by hand at any time."""
        path = self._folder / BUNDLE_FILE
        changed_at = path.stat().st_ctime_ns if path.exists() else 0
        if changed_at == self._bundle_time:
            return
        self._bundle_time = changed_at
        self._bundle = None
        try:
            self._bundle = read_bundle(path) if changed_at else None
            self._room_errors = room_errors(self._bundle, self._session.progress) if self._bundle else {}
        except BundleError as error:
            self._failure = str(error)

    def _keep_foreign_bundle(self) -> None:
        """Back up the folder's bundle if it was put there by hand, since the page may be unable to remake it."""
        path = self._folder / BUNDLE_FILE
        is_own = self._bundle is not None and self._bundle.certificate.id == self._session.journal.certificate_id
        if path.exists() and not is_own:
            names = (f"site.earlier-{number}.surefix" for number in count(1))
            free_name = next(name for name in names if not (self._folder / name).exists())
            self._folder.write(free_name, path.read_bytes())

    def _check_suits(self, bundle: Bundle) -> None:
        """Raise InputError if the bundle knows none of the tag's receivers, or is not in metres."""
        columns = ReceiverColumns(bundle.settings.receivers)
        heard = self._session.recording.log.receivers
        is_stranger = bool(heard) and all(columns.find(name) < 0 for name in heard)
        if is_stranger or bundle.settings.frame.crs != "local":
            raise InputError("That bundle is of another site: its receivers or coordinates are not this survey's.")
