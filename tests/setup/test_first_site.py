"""The whole journey, as benchmarks/first_site.py measures it, and then a later visit."""

import json
import re

from playwright.sync_api import expect

from first_site import run_stage, to_first_dot
from servers import Client
from simulated_home import TAG
from support import eventually
from surefix._bundle import read_bundle
from surefix._gateway.config import load_config
from surefix._geometry import Site
from surefix_calibrator._simulation import HOME
from surveyor import Surveyor


def test_from_an_empty_folder_to_a_certified_dot_and_a_later_visit(page, open_api, quick_broker, monkeypatch, caplog):
    api = open_api()
    home = api.home
    # An export's time is this machine's, so it gets ten seconds here and is measured in the benchmark.
    await_calibration = home.await_calibration
    monkeypatch.setattr(home, "await_calibration", lambda: min(await_calibration(), 10))
    widths = []
    dots = {}

    def look(name):
        widths.append(page.evaluate("document.documentElement.scrollWidth"))
        dots[name] = page.locator("#sketch .device").evaluate_all("all => all.map(one => one.classList[1])")

    surveyor = Surveyor(page, home, 0, look)
    minutes_to_dot = to_first_dot(surveyor, home)
    stops = run_stage(surveyor.stop_at_rings, home, "packets", spots=40)

    assert minutes_to_dot <= 3
    assert minutes_to_dot + stops.minutes <= 10
    assert stops.still.covered >= 0.9
    assert stops.still.radius < 4.5, "a circle that wide covers over half of the home"
    assert [dots[name] for name in ("rooms", "dot", "stops", "live")] == [
        [],
        ["uncertified"],
        ["uncertified"],
        ["certified"],
    ]
    assert max(widths) <= 390
    assert {url.split("/")[2] for url in page.requested if not url.startswith("data:")} == {page.url.split("/")[2]}
    assert [room.name for room in Site(home.folder / "site.toml").rooms] == list(HOME.rooms)

    bundle = (home.folder / "site.surefix").read_bytes()
    home.stop()
    home.start()
    page.goto(home.url)
    visit_later(page, api, quick_broker)
    assert (home.folder / "site.surefix").read_bytes() == bundle, "nothing so far called for a new calibration"
    move_a_receiver(page, api)
    assert not [record for record in caplog.records if record.exc_info], "the gateway or the page failed on the way"


def press(page, name):
    page.get_by_role("button", name=name).click()


def wait_for(page, home, selector, words):
    eventually(lambda: home.wait(1) or words in page.locator(selector).inner_text())


def visit_later(page, api, broker):
    home = api.home
    wait_for(page, home, "#guide", f"Live and certified: {TAG}")
    radius = read_bundle(home.folder / "site.surefix").certificate.mean_radius
    expect(page.locator("#result")).to_contain_text(f"{radius:.2f}")
    assert f"{radius:.2f} m" in api.request("GET", "/report")[1].decode()
    expect(page.get_by_role("img", name=re.compile(r"Receiver \w+: -\d+ dBm"))).to_have_count(6)
    page.get_by_text("Why is its circle").click()
    expect(page.locator("#causes")).to_contain_text("With only 23 stops")
    page.locator("#room-summary").click()
    expect(page.locator("#room-errors")).to_contain_text(re.compile(r"Kitchen\d stops?, \d\.\d\sm off"))

    press(page, "I am here")
    page.locator("#map").click()
    expect(page.locator("#notice")).to_contain_text("Noted")

    with Client(broker.port, topic="nothing") as client:
        client.publish("surefix/scans/keys", {"rssi": {"lounge": -50, "hall": -65, "kitchen": -70}})
        press(page, "Follow keys")
    expect(page.locator("#guide")).to_contain_text("keys is")
    expect(page.get_by_role("img", name="Receiver lounge: -50 dBm")).to_be_visible()
    page.get_by_text("Name or hide keys").click()
    press(page, "Hide")
    expect(page.get_by_role("button", name="Follow keys")).to_be_hidden()
    expect(page.get_by_role("button", name="Show keys")).to_be_visible()
    expect(page.get_by_label("Name", exact=True)).to_have_value(TAG)
    page.get_by_label("Name", exact=True).fill("Ada")
    press(page, "Save name")
    wait_for(page, home, "#guide", "Live and certified: Ada")

    page.get_by_text("Home Assistant and history").click()
    page.get_by_label("Show the devices in Home Assistant").check()
    page.get_by_label("Days of history").fill("7")
    press(page, "Save history")
    expect(page.locator("#history")).to_contain_text("7 days")
    config = load_config(home.folder / "surefix.toml")
    assert (config.home_assistant, config.history_days, config.aliases) == (True, 7, {TAG: "Ada"})

    # A renamed receiver needs no walk.
    home.names = {"hall": "porch"}
    home.skip(125)
    wait_for(page, home, "#new-receivers", "porch is new")
    press(page, "It is hall, renamed")
    eventually(lambda: home.wait(1) or "hall" in api.state()["hearing"])
    expect(page.locator("#new-receivers")).to_be_hidden()
    wait_for(page, home, "#guide", "Live and certified: Ada")

    with page.expect_download() as download:
        page.get_by_text("Keep it running after a reboot").click()
        page.get_by_role("link", name="Download a systemd service").click()
    assert f"run {home.folder} --http 127.0.0.1:" in download.value.path().read_text()
    press(page, "Improve")
    expect(page.locator("#progress-words")).to_contain_text("23 of 39 stops")


def move_a_receiver(page, api):
    """The certificate is then no longer true, so the dot goes back to being a guess."""
    home = api.home
    page.get_by_role("button", name="Receivers", exact=True).click()
    press(page, re.compile("^study"))
    page.locator("#map").click()
    press(page, "It has moved")
    eventually(lambda: json.loads((home.folder / "setup.json").read_text())["measured_since"])
    home.await_calibration()
    wait_for(page, home, "#guide", "not yet certified")
    assert api.state()["survey"]["stops"]["done"] == 0
    assert read_bundle(home.folder / "site.surefix").certificate.labels_needed
