"""The page in real Chromium, on the ways that the scripted surveyor does not take."""

import io
import shlex
import zipfile

import pytest
from PIL import Image
from playwright.sync_api import expect

from simulated_home import TAG
from support import eventually, surefix
from surefix._geometry import Site
from surveyor import plan_picture

HOSTILE = "<img src=x onerror=alert(1)>"


def open_step(page, api, step):
    page.set_viewport_size({"width": 390, "height": 844})
    page.goto(api.home.url)
    page.get_by_role("navigation").get_by_role("button", name=step).click()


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
    expect(page.get_by_label("Survey and certify only inside the 1 room. The area is now 60 m²")).to_be_checked()
    page.get_by_text("Georeference (optional)").click()
    page.get_by_label("Latitude").fill("52.5")
    page.get_by_label("Longitude").fill("13.4")
    press(page, "Save georeference")
    expect(page.get_by_text("Saved: 0, 0 is at 52.5, 13.4")).to_be_visible()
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
    page.get_by_label("Correct").check()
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


def test_a_bare_gateway_gives_the_survey_and_takes_the_bundle(page, open_api, bundle_path, tmp_path, monkeypatch):
    monkeypatch.setattr("surefix_calibrator._setup.calibration.can_export", lambda: False)
    api = open_api().begin()
    for place in api.home.site.places(32).tolist():
        api.stand_at(place)
    open_step(page, api, "Go live")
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
    eventually(lambda: api.home.wait(1) or api.state()["live"]["fix"])
    expect(page.locator("#guide")).to_contain_text(f"Live and certified: {TAG} is within")
    api.stand_at((1, 1))
    expect(page.locator("#result")).to_contain_text("The survey has changed since")


def test_the_page_carries_its_token_to_every_request(page, open_api, monkeypatch):
    monkeypatch.setenv("SUREFIX_HTTP_TOKEN", "a token with & and #")
    api = open_api()
    open_step(page, api, "Plan")
    page.get_by_label("Upload a plan").set_input_files({"name": "a", "mimeType": "image/png", "buffer": plan_picture()})
    expect(page.locator("#map image")).to_be_visible()
    assert api.request("GET", "/state")[0] == 401
