import os

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
# The tests already run on every core.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from servers import Broker, Client, Serve
from support import require_tool, surefix
from surefix._bundle.archive import read_bundle
from surefix_calibrator._simulation import SimulatedSite

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"Nothing may be skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("SUREFIX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set SUREFIX_DATA")
    return folder


@pytest.fixture
def site():
    return SimulatedSite(seed=5)


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    path = tmp_path_factory.mktemp("site") / "survey.csv"
    SimulatedSite(seed=1).write_survey(path, spots=160, scans_per_spot=6)
    return path


@pytest.fixture(scope="session")
def bundle_path(survey):
    surefix("export", survey, "-o", survey.with_name("site.surefix"), "--model", "knn", "--window", 0.5)
    return survey.with_name("site.surefix")


@pytest.fixture(scope="session")
def bundle(bundle_path):
    return read_bundle(bundle_path)


@pytest.fixture
def stack():
    with ExitStack() as cleanups:
        yield cleanups


@pytest.fixture
def broker(tmp_path, stack):
    require_tool("mosquitto")
    return stack.enter_context(Broker(tmp_path))


@pytest.fixture
def client(broker, stack):
    return stack.enter_context(Client(broker.port))


@pytest.fixture
def serve(tmp_path, stack):
    """Starts `surefix serve` with these arguments, and stops it after the test."""
    return lambda *arguments, **options: stack.enter_context(Serve(tmp_path, *arguments, **options))


@pytest.fixture
def page():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)
    chromium = require_tool("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        tab = browser.new_page()
        tab.faults, tab.requested = [], []
        tab.on("pageerror", lambda error: tab.faults.append(error))
        tab.on("dialog", lambda dialog: (tab.faults.append(dialog.message), dialog.dismiss()))
        tab.on("request", lambda request: tab.requested.append(request.url))
        yield tab
        browser.close()
    assert not tab.faults
