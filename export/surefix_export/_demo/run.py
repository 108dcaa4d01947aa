"""`surefix demo`: calibrate, start a broker and the real daemon, stream readings, and measure the coverage."""

import math
import signal
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from surefix._base import InputError
from surefix._bundle import write_bundle
from surefix._locate import Fix, evaluate
from surefix_calibrator._tables import TableOptions
from surefix_export._demo.client import DemoClient
from surefix_export._demo.local_broker import free_port, local_broker, running
from surefix_export._demo.simulated_office import DESCRIPTION, SimulatedOffice
from surefix_export._demo.subject import RealSite, Subject

_STREAM_SECONDS = 10.0  # long enough to open the map
_SLOWEST_RATE = 20.0  # messages a second, so that a short file does not drag
_FASTEST_RATE = 1200.0  # messages a second; amqtt, the fallback broker written in Python, can carry this
_PROGRESS_LINES = 20


@dataclass(frozen=True)
class Demo:
    """Holds the options of `surefix demo`. It shows a simulated site, unless both files are given."""

    survey: Path | None
    scans: Path | None
    options: TableOptions
    seed: int
    keep_running: bool


def run_demo(demo: Demo) -> None:
    """Run the whole demo in a temporary folder, and print each step as it happens.

    The broker and the gateway are stopped at the end. Raises InputError for a file that cannot be used.
    """
    if bool(demo.survey) != bool(demo.scans):
        raise InputError("A demo on real data needs both --survey FILE and --scans FILE.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the broker and daemon stop too
    with TemporaryDirectory(prefix="surefix-demo-") as name:
        folder = Path(name)
        subject = _calibrate(demo, folder)
        _say("\nStep 2 of 4: starting a broker and the gateway.")
        with local_broker(folder) as (broker_name, broker_url):
            address = f"127.0.0.1:{free_port()}"
            with running(_serve_command(subject, folder, broker_url, address), start_new_session=True):
                client = DemoClient(broker_url)
                _say(f"{broker_name} is at {broker_url}, and the live map at http://{address}/")
                _stream(subject, client)
                _measure(subject, client.fixes)
                _finish(demo, subject, client, address)


def _calibrate(demo: Demo, folder: Path) -> Subject:
    """Train and certify on the user's files or on the simulated office, and write the bundle into `folder`."""
    subject: Subject
    if demo.survey and demo.scans:
        _say(f"Step 1 of 4: training on {demo.survey}, and certifying.")
        subject = RealSite(demo.survey, demo.scans, demo.options, demo.seed)
    else:
        _say(f"Step 1 of 4: training and certifying on {DESCRIPTION}.")
        subject = SimulatedOffice(folder, demo.seed)
    write_bundle(subject.bundle, folder / "site.surefix")
    _say(f"\n{subject.bundle.certificate.in_words()}")
    return subject


def _serve_command(subject: Subject, folder: Path, broker_url: str, address: str) -> list[object]:
    """Return the command line that starts the demo's gateway."""
    command: list[object] = [sys.executable, "-m", "surefix", "serve", folder / "site.surefix"]
    command += ["--broker", broker_url, "--state", folder / "state", "--http", address]
    if subject.site_file:
        command += ["--site", subject.site_file]
    return command


def _stream(subject: Subject, client: DemoClient) -> None:
    """Publish the demo's messages, print some of the fixes, and wait until all are answered."""
    messages = subject.messages()
    rate = min(max(len(messages) / _STREAM_SECONDS, _SLOWEST_RATE), _FASTEST_RATE)
    _say(f"\nStep 3 of 4: streaming {len(messages):,} messages. Some of the fixes, as they arrive:")
    batch_size = math.ceil(len(messages) / _PROGRESS_LINES)
    for number, start in enumerate(range(0, len(messages), batch_size)):
        answered_before = len(client.fixes)
        batch = messages[start : start + batch_size]
        client.publish(batch, rate)
        new_fixes = client.fixes[answered_before:]
        if new_fixes:
            share_sent = (start + len(batch)) / len(messages)
            # Vary which fix is printed, because the last of each batch would be the same device every time.
            _say(f"  {share_sent:4.0%}  {_fix_in_words(new_fixes[number % len(new_fixes)])}")
    client.wait_until(lambda: subject.is_answered(client.fixes), "The gateway did not answer every message.")


def _fix_in_words(fix: Fix) -> str:
    place = "has no position" if fix.radius is None else f"at {fix.x}, {fix.y} within {fix.radius} m"
    notes = [note for note in (fix.room, fix.reason) if note]
    return f"{fix.device} {place} ({', '.join(notes)})" if notes else f"{fix.device} {place}"


def _measure(subject: Subject, fixes: Sequence[Fix]) -> None:
    """Print how the fixes compare with the true positions, and how many of their circles were certified."""
    _say("\nStep 4 of 4: holding the fixes against where the devices really were.")
    _say(evaluate(fixes, subject.truth(fixes), subject.bundle.settings.frame).in_words())
    circles = [fix for fix in fixes if fix.radius is not None]
    uncertified = [fix for fix in circles if not fix.certified]
    verdict = f"{len(circles) - len(uncertified):,} of the {len(circles):,} circles were certified."
    if uncertified:
        verdict += f" The last that was not gave this reason: {uncertified[-1].reason}."
    _say(verdict)


def _finish(demo: Demo, subject: Subject, client: DemoClient, address: str) -> None:
    """Print the closing notes. With --keep-running, go on sending traffic until interrupted."""
    if not demo.keep_running:
        _say("\nThe map closes now. To keep it open, run `surefix demo --keep-running`.")
    if not demo.survey:
        _say("This site is simulated. A real one will give other figures.")
    if demo.keep_running:
        _say(f"\nThe map stays at http://{address}/ until Ctrl-C.")
        for messages, rate in subject.further_traffic():
            client.publish(messages, rate)
            client.fixes.clear()


def _say(text: str) -> None:
    print(text, flush=True)
