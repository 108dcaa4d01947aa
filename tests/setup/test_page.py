"""The page in real Chromium, on the ways that the scripted surveyor does not take."""

import io
import re
import shlex
import threading
import zipfile
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from PIL import Image, ImageChops, ImageOps
from playwright.sync_api import expect

from simulated_home import TAG
from support import ROOT, eventually, surefix
from surefix._drift import Fault
from surefix._geometry import Site
from surveyor import plan_picture

HOSTILE = "<img src=x onerror=alert(1)>"
COMPANION = b"""
mqtt: {password: hunter2}
floors:
  - {name: Ground, bounds: [[0, 0, 0], [6, 4, 3]], rooms: [{name: Den, points: [[0, 0], [6, 0], [6, 4], [0, 4]]}]}
nodes:
  - {name: Shelf, point: [1, 2, 1], floors: [ground]}
  - {name: Robot, point: [2, 2, 0], stationary: false}
"""


def open_step(page, api, step):
    page.set_viewport_size({"width": 390, "height": 844})
    page.goto(api.home.url)
    steps = page.get_by_role("navigation", name="Steps")
    if step == "Survey":
        expect(page.locator("main")).to_be_visible()
        steps.get_by_role("button", name="Certify").click()
        steps = page.get_by_role("navigation", name="Ways to measure")
    steps.get_by_role("button", name=step).click()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def tap(page, x, y, size=(12, 9)):
    page.evaluate("scrollTo(0, 0)")
    box = page.locator(".floor-edge").evaluate("edge => edge.getBoundingClientRect().toJSON()")
    page.mouse.click(box["left"] + box["width"] * x / size[0], box["bottom"] - box["height"] * y / size[1])


def ends(api):
    return [piece["end"] for piece in api.state()["survey"]["pieces"]]


def test_a_floor_without_a_plan_gets_rooms_whose_names_stay_text(page, open_api):
    api = open_api()
    open_step(page, api, "Tag")
    page.get_by_text("My tag is not listed").click()
    page.get_by_label("Tag id").fill(HOSTILE)
    press(page, "Use this tag")
    expect(page.locator("#hearing")).to_have_text("Tag not heard")
    press(page, "Next: Plan")
    page.get_by_label("Width in metres").fill("12")
    page.get_by_label("Depth in metres").fill("9")
    press(page, "Use this size")
    for corner in [(0, 0), (12, 0), (12, 3), (4, 3), (4, 9), (0, 9)]:
        tap(page, *corner)
    page.get_by_label("Room name").fill(HOSTILE)
    press(page, "Add room")
    expect(page.locator(".room-name")).to_have_text(HOSTILE)
    expect(page.get_by_label("Devices stay inside the 1 room. The area is now 60 m²")).to_be_checked()
    page.get_by_text("Georeference (optional)").click()
    page.get_by_label("Latitude").fill("52.5")
    page.get_by_label("Longitude").fill("13.4")
    press(page, "Save georeference")
    expect(page.get_by_text("Saved: 0, 0 is at 52.5, 13.4")).to_be_visible()
    press(page, "Next: Receivers")
    press(page, "Next: Survey")
    expect(page.locator("#guide")).to_contain_text(f"the ring in {HOSTILE}")
    assert page.locator("img").count() == 0
    assert Site(api.home.folder / "site.toml").rooms[0].polygon[3] == pytest.approx((4, 3), abs=0.06)


def test_a_photo_is_turned_upright_and_a_second_floor_has_its_own(page, api):
    photo = io.BytesIO()
    exif = Image.Exif()
    exif[0x0112] = 6  # the camera was on its side
    exif[0x010F] = "Private Camera"
    Image.effect_noise((3000, 1500), 40).save(photo, "JPEG", exif=exif)
    open_step(page, api, "Plan")
    page.get_by_text("Other floors").click()
    press(page, "Add floor")
    upload = page.get_by_label("Upload a plan")
    upload.set_input_files({"name": "plan.png", "mimeType": "image/png", "buffer": b"<html>"})
    expect(page.locator("#notice")).to_contain_text("not a picture")
    upload.set_input_files({"name": "../../x.jpg", "mimeType": "image/jpeg", "buffer": photo.getvalue()})
    expect(page.locator("#guide")).to_contain_text("Set the scale")
    tap(page, 0.5, 0, size=(1, 1))
    tap(page, 0.5, 1, size=(1, 1))
    page.get_by_label("Length in metres").fill("24")
    press(page, "Set scale")
    expect(page.locator("#guide")).to_contain_text("The floor is")
    site = Site(api.home.folder / "site.toml")
    (plan,) = site.plans
    assert (plan.floor, plan.origin_pixel) == (1, (0, 2400))
    assert plan.metres_per_pixel == pytest.approx(0.01, rel=0.02)
    assert b"Private Camera" not in site.images[0][1]
    press(page, "Floor 0")
    expect(page.locator("#guide")).to_contain_text("12.0 by 9.0 m")


def test_a_weak_spot_is_told_at_once_and_can_be_moved_redone_and_deleted(page, api):
    open_step(page, api, "Survey")
    api.home.deaf = set(api.home.site.receivers[2:])
    api.home.wait(6)
    page.get_by_label("Stand at a spot").check()
    tap(page, 3, 3)
    expect(page.locator("#guide")).to_contain_text("Stand still for")
    api.home.wait(5)
    expect(page.locator("#notice")).to_contain_text("Spot 1: Only 2 receivers")
    api.home.wait(8)
    page.get_by_role("list", name="Warnings").get_by_role("button").click()
    press(page, "Move")
    tap(page, 8, 6)
    eventually(lambda: ends(api)[0] == pytest.approx([8, 6], abs=0.06))
    press(page, "Redo")
    expect(page.locator("#guide")).to_contain_text("Go to the ring (x 8.0, y 6.0)")
    api.home.deaf = set()
    press(page, "Record at the ring")
    expect(page.locator("#guide")).to_contain_text("Stand still for")
    api.home.wait(13)
    page.get_by_label("Correct", exact=True).check()
    tap(page, 8.3, 6)
    press(page, "Delete")
    eventually(lambda: not ends(api))
    press(page, "Undo deletion")
    eventually(lambda: len(ends(api)) == 1)


def test_taps_outlast_a_lost_network_a_restart_and_a_reload(page, api):
    open_step(page, api, "Survey")
    tap(page, 1, 1)
    eventually(lambda: api.state()["survey"]["is_walking"])
    page.route("**/edit?*", lambda route: route.abort())
    api.home.move((5, 1), 4)
    tap(page, 5, 1)
    expect(page.locator("#trouble")).to_contain_text("1 tap will be sent")
    api.home.stop()
    api.home.start()
    page.reload()
    expect(page.locator("#trouble")).to_contain_text("1 tap will be sent")
    page.unroute("**/edit?*")
    expect(page.locator("#guide")).to_contain_text("Walk to the ring")
    expect(page.locator("#trouble")).to_be_hidden()
    assert ends(api) == [pytest.approx([5, 1], abs=0.06)]


def test_a_bare_gateway_gives_the_survey_and_takes_the_bundle(page, no_export, api, bundle_path, tmp_path, monkeypatch):
    for place in api.home.site.places(32).tolist():
        api.stand_at(place)
    open_step(page, api, "Live")
    expect(page.get_by_role("button", name="Calibrate")).to_be_hidden()
    with page.expect_download() as download:
        page.get_by_role("link", name="Download the survey").click()
    laptop = tmp_path / "laptop"
    zipfile.ZipFile(download.value.path()).extractall(laptop)
    command = page.locator("#export-command").inner_text()
    assert command in (laptop / "README.txt").read_text()
    monkeypatch.chdir(laptop)
    surefix(*shlex.split(command)[1:], "--model", "knn")

    upload = page.get_by_label("Upload the bundle")
    for wrong, cause in [(laptop / "site.toml", "is not a bundle"), (bundle_path, "of another site")]:
        upload.set_input_files(wrong)
        expect(page.locator("#notice")).to_contain_text(cause)
    assert not (api.home.folder / "site.surefix").exists()
    upload.set_input_files(laptop / "site.surefix")
    expect(page.locator("#result")).to_contain_text("Moving devices were not checked")
    expect(page.locator("#guide")).to_contain_text("Live. Waiting")
    eventually(lambda: api.home.wait(1) or api.state()["live"]["devices"])
    expect(page.locator("#guide")).to_contain_text(f"Live and certified: {TAG} is within")
    api.stand_at((1, 1))
    expect(page.locator("#result")).to_contain_text("The survey has changed since")

    # Nothing here can replace a certificate that a moved receiver has made untrue, so it must not be served.
    api.edit("measure_again", moved="hall")
    expect(page.locator("#cautions")).to_contain_text("no fix is published")
    eventually(lambda: api.state()["live"]["certificate"] is None)
    assert api.request("GET", "/healthz") == (503, b"a receiver or the plan has moved; calibrate again\n")
    api.edit("undo")
    eventually(lambda: api.state()["live"]["certificate"])


def test_a_receiver_that_the_gateway_finds_changed_can_be_measured_again(page, no_export, api, monkeypatch):
    api.draw_home().stop_at_rings(most=1)
    api.post("/bundle", (ROOT / "tests/fixtures/format-2/site.surefix").read_bytes())
    faults = {"study": Fault("shifted", db=-9), "hall": Fault("offline")}
    monkeypatch.setattr("surefix_calibrator._setup.live_view._receiver_faults", lambda _: faults)
    open_step(page, api, "Live")
    expect(page.locator("#moved-receivers li")).to_have_text(re.compile("The receiver study reads about 9 dB weaker"))
    press(page, "Measure again for study")
    expect(page.locator("#guide")).to_contain_text("Tap where the receiver study is")
    assert api.state()["survey"]["stops"]["done"] == 0


def test_the_page_carries_its_token_to_every_request(page, open_api, monkeypatch):
    monkeypatch.setenv("SUREFIX_HTTP_TOKEN", "a token with & and #")
    api = open_api()
    open_step(page, api, "Plan")
    page.get_by_label("Upload a plan").set_input_files({"name": "a", "mimeType": "image/png", "buffer": plan_picture()})
    expect(page.locator("#map image")).to_be_visible()
    assert api.request("GET", "/state")[0] == 401


def test_a_plan_can_be_turned_and_a_new_one_is_lined_up_with_the_rooms(page, no_export, open_api):
    api = open_api()
    api.post("/plan?floor=0", plan_picture())
    api.edit("set_scale", floor=0, start=[0, 0], end=[20, 0], length=13)
    api.edit("add_room", floor=0, name="Study", corners=[[8, 1], [12, 4]])
    api.edit("place_receiver", id="desk", floor=0, at=[11, 2])
    open_step(page, api, "Plan")
    press(page, "Turn the plan")
    expect(page.locator("#guide")).to_contain_text("10.0 by 13.0 m")
    site = Site(api.home.folder / "site.toml")
    assert sorted(site.rooms[0].polygon) == [(1, 1), (1, 5), (4, 1), (4, 5)]
    assert (site.receivers[0].x, site.receivers[0].y) == (2, 2)
    upright = Image.open(io.BytesIO(plan_picture())).convert("L").rotate(-90, expand=True)
    assert ImageChops.difference(Image.open(io.BytesIO(site.images[0][1])).convert("L"), upright).getextrema()[1] < 8

    # The new plan has another 2 m of paper on every side, so it is 14 by 17 m.
    wider = io.BytesIO()
    ImageOps.expand(upright, 120, 255).save(wider, "PNG")
    page.get_by_text("Change the plan or the size").click()
    page.get_by_label("Upload a plan").set_input_files(
        {"name": "a", "mimeType": "image/png", "buffer": wider.getvalue()}
    )
    expect(page.locator("#guide")).to_contain_text("tap the bottom left corner of Study")
    assert Site(api.home.folder / "site.toml").plans == site.plans
    tap(page, 3, 7, size=(14, 17))
    tap(page, 6, 3, size=(14, 17))
    expect(page.locator("#notice")).to_contain_text("do not lie as they did")
    tap(page, 3, 3, size=(14, 17))
    expect(page.locator("#guide")).to_contain_text("tap the top right corner of Study")
    tap(page, 6, 7, size=(14, 17))
    expect(page.locator("#guide")).to_contain_text("The floor is")
    lined_up = Site(api.home.folder / "site.toml")
    assert lined_up.rooms == site.rooms
    assert lined_up.plans[0].origin == pytest.approx((-2, -2), abs=0.15)
    assert lined_up.plans[0].metres_per_pixel == pytest.approx(1 / 60, rel=0.03)


def test_behind_a_proxy_the_page_works_framed_and_imports_a_companion_config(page, no_export, open_api, monkeypatch):
    monkeypatch.setenv("SUREFIX_HTTP_TOKEN", "a token that the proxy's users never see")
    api = open_api(proxy="127.0.0.2")
    with framing_proxy(api) as address:
        page.goto(address)
        frame = page.frame_locator("iframe")
        frame.get_by_role("button", name="Plan", exact=True).click()
        upload = frame.get_by_label("import ESPresense-companion")
        upload.set_input_files({"name": "config.yaml", "mimeType": "text/plain", "buffer": COMPANION})
        expect(frame.locator(".room-name")).to_have_text("Den")
        expect(frame.locator("#import-notes")).to_contain_text("'Robot' is left out")
    assert all(url.startswith((address, "data:")) for url in page.requested)
    assert [(one.id, one.x, one.y) for one in Site(api.home.folder / "site.toml").receivers] == [("shelf", 1, 2)]
    assert not any(b"hunter2" in path.read_bytes() for path in api.home.folder.iterdir() if path.is_file())
    assert api.request("GET", "/state")[0] == 401


@contextmanager
def framing_proxy(api):
    """Like Home Assistant's ingress: it frames the page, strips a prefix, and passes Host and Origin on."""
    prefix = "/api/hassio_ingress/abc"

    class Handler(BaseHTTPRequestHandler):
        def relay(self):
            status, headers, body = (
                200,
                [("Content-Type", "text/html")],
                f'<iframe src="{prefix}/" height=700>'.encode(),
            )
            if self.path.startswith(prefix):
                sent = self.rfile.read(int(self.headers.get("Content-Length", 0))) or None
                with closing(api.connection("127.0.0.2")) as connection:
                    connection.request(self.command, self.path.removeprefix(prefix), sent, dict(self.headers))
                    answer = connection.getresponse()
                    status, headers, body = answer.status, answer.getheaders(), answer.read()
            elif self.path != "/":
                status = 404
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_POST = relay  # noqa: N815

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()
