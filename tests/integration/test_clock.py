"""A gateway whose system clock is stepped while it serves."""

import sys
import time

import pytest

from support import eventually, heard

# `serve`, with a date that is off by the seconds that a file holds.
STEPPED = """
import os, pathlib, sys, time
true_time = time.time
time.time = lambda: true_time() + float(pathlib.Path(os.environ["STEP"]).read_text())
from surefix._cli.main import main
sys.exit(main())
"""


def test_stamps_follow_the_date_at_once_and_no_device_expires(serve, bundle_path, broker, client, site, tmp_path):
    step = tmp_path / "step"

    def set_step(seconds):
        (tmp_path / "next").write_text(str(seconds))
        (tmp_path / "next").replace(step)

    set_step(-time.time())  # a board with no clock starts in 1970
    command = [sys.executable, "-c", STEPPED]
    daemon = serve(bundle_path, "--broker", broker.url, command=command, env={"STEP": str(step)}).await_log("Online")
    client.publish("surefix/scans/sleeper", {"rssi": heard(site.scans(site.places(1))[0])})
    assert client.fixes(1)[0]["time"] < 1000

    for count, seconds in enumerate((0, -3600, 86_400), start=1):
        set_step(seconds)
        eventually(lambda count=count: daemon.log.count("clock was stepped") == count)
        scan = heard(site.scans(site.places(1))[0])
        client.publish("surefix/scans/whole", {"rssi": scan})
        for receiver, rssi in scan.items():
            client.publish(f"surefix/readings/{receiver}", {"device": "single", "rssi": rssi, "time": time.time()})
        for fix in client.fixes(1 + 2 * count)[-2:]:
            assert fix["time"] == pytest.approx(time.time() + seconds, abs=30)
    assert all(fix["certified"] for fix in client.fixes())
