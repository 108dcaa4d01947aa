"""The live map, in real Chromium."""

import json
from itertools import combinations

import msgspec
import numpy as np
import pytest
from matplotlib.image import imsave
from playwright.sync_api import expect

from support import ROOT, heard
from surefix._bundle import write_bundle
from surefix_calibrator._simulation import ROOMS, write_site_file

TOKEN = "correct-horse-battery"
HOSTILE = "<script>alert(1)<%2Fscript><img src=x onerror=alert(2)>"
SITE = """
plans = [{image = "plan.png", metres_per_pixel = 0.1, origin_pixel = [0, 180]}]
rooms = [{name = "<b>Hall</b>", polygon = [[0, 0], [30, 0], [30, 18], [0, 18]]}]
"""


def test_devices_are_drawn_to_scale_and_names_stay_text(serve, bundle_path, broker, client, site, page, tmp_path):
    imsave(tmp_path / "plan.png", np.zeros((180, 300)))
    (tmp_path / "site.toml").write_text(SITE)
    flags = ["--broker", broker.url, "--http", "0", "--site", tmp_path / "site.toml"]
    daemon = serve(bundle_path, *flags, env={"SUREFIX_HTTP_TOKEN": TOKEN}).await_log("Online")
    client.publish(f"surefix/scans/{HOSTILE}", {"rssi": heard(site.scans(np.array([[8.0, 12.0]]))[0])})
    (fix,) = client.fixes(1)
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto(f"{daemon.url}/?token={TOKEN}")
    expect(page.locator(".device.certified text")).to_have_text("<script>al…alert(2)>")
    expect(page.locator(".room-name")).to_have_text("<b>Hall</b>")
    assert page.locator(".tick").count() == 0
    page.click("#devices button")
    expect(page.locator("#selected-name")).to_have_text(fix["device"])
    assert page.locator("aside img, aside script").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert all(url.startswith((daemon.url, "data:")) for url in page.requested)

    plan, circle = boxes(page, "image, .circle")
    per_metre = plan["width"] / 30
    assert circle["width"] / 2 / per_metre == pytest.approx(fix["radius"], abs=0.15)
    assert (circle["x"] + circle["width"] / 2 - plan["x"]) / per_metre == pytest.approx(fix["x"], abs=0.05)
    assert (plan["bottom"] - circle["y"] - circle["height"] / 2) / per_metre == pytest.approx(fix["y"], abs=0.05)
    assert TOKEN not in daemon.log


def test_a_bundle_that_lacks_labels_says_so_once_and_blames_no_receiver(
    serve, bundle, broker, client, site, page, tmp_path
):
    unlabelled = bundle.certified_by(msgspec.structs.replace(bundle.certificate, labels_needed=22))
    write_bundle(unlabelled, tmp_path / "site.surefix")
    daemon = serve(tmp_path / "site.surefix", "--broker", broker.url, "--http", "0").await_log("Online")
    client.send_scans(site.scans(site.places(1)))
    page.goto(daemon.url)
    expect(page.locator("#devices small")).to_contain_text("ago · not certified yet: 25 more labelled spots are needed")
    expect(page.locator("#receivers small")).to_have_text(["not checked yet"] * 12)


def boxes(page, selector):
    script = "one => [...document.querySelectorAll(one)].map(node => node.getBoundingClientRect().toJSON())"
    return page.evaluate(script, selector)


def centre(box):
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def overlap(first, second):
    across = min(first["right"], second["right"]) - max(first["left"], second["left"])
    down = min(first["bottom"], second["bottom"]) - max(first["top"], second["top"])
    return across > 3 and down > 5  # a text's box is a little larger than its letters


def test_one_tag_of_27_can_be_found_selected_and_followed(serve, bundle_path, broker, client, site, page):
    daemon = serve(bundle_path, "--broker", broker.url, "--http", "0").await_log("Online")
    client.send_scans(site.scans(site.places(27)), devices=27)
    page.set_viewport_size({"width": 390, "height": 844})
    page.goto(daemon.url)
    expect(page.locator(".device")).to_have_count(27)
    expect(page.locator(".circle").first).to_have_css("fill-opacity", "0")
    names = boxes(page, ".device text")
    assert len(names) >= 12
    assert not any(overlap(first, second) for first, second in combinations(names, 2))

    page.fill("#search", "TAG2")
    expect(page.locator("#devices b")).to_have_text(["tag2", *(f"tag2{digit}" for digit in range(7))])
    expect(page.locator(".device")).to_have_count(8)
    page.fill("#search", "tag26")
    page.mouse.click(*centre(boxes(page, ".device .dot")[0]))
    expect(page.locator("#selected-name")).to_have_text("tag26")

    for step, place in enumerate([(4.0, 4.0), (25.0, 14.0)], start=1):
        client.publish("surefix/scans/tag26", {"rssi": heard(site.scans(np.array([place]))[0])})
        expect(page.locator("#trail line")).to_have_count(step)
    fix = client.fixes(29)[-1]
    expect(page.locator("#selected-facts")).to_contain_text(f"x {fix['x']:g}, y {fix['y']:g}")

    # The axes must read the survey's coordinates, zoomed in too.
    page.click("#zoom-in")
    dot = centre(boxes(page, ".selected .dot")[0])
    for axis, name in enumerate("xy"):
        values = [float(text) for text in page.locator(f".tick.{name}").all_text_contents()]
        pixels = [centre(box)[axis] for box in boxes(page, f".tick.{name}")]
        assert np.polyval(np.polyfit(pixels, values, 1), dot[axis]) == pytest.approx(fix[name], abs=0.1)

    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(20, 25, 31)")
    page.keyboard.press("Escape")
    expect(page.locator("#selection")).to_be_hidden()
    expect(page.locator("#trail line")).to_have_count(0)


def test_rooms_are_shaded_and_listed_and_a_day_is_shown(serve, bundle_path, broker, client, site, page, tmp_path):
    write_site_file(tmp_path / "site.toml")
    flags = ["--site", tmp_path / "site.toml", "--state", tmp_path / "state", "--history-days", 1]
    daemon = serve(bundle_path, "--broker", broker.url, "--http", "0", *flags).await_log("Online")
    for name in ("a", "h"):  # these names ask for the same colour
        client.publish(f"surefix/scans/{name}", {"rssi": heard(site.scans(np.array([[3.0, 3.0]]))[0])})
    room = client.fixes(2)[0]["room"]
    other = next(name for name in ROOMS if name != room)

    def with_a_doubtful_and_a_huge_fix(route):
        live = route.fetch().json()
        first, second = sorted(live["devices"], key=lambda device: device["name"])
        first |= {"certified_rooms": [room, other, None], "radius": 2}
        second |= {"room": room, "certified_rooms": [room], "radius": 40, "at": first["at"]}
        route.fulfill(json=live)

    page.route("**/map/live*", with_a_doubtful_and_a_huge_fix)
    page.goto(daemon.url)
    expect(page.locator("#occupancy b")).to_have_text([f"{room} (2)"])
    expect(page.locator("#occupancy button")).to_have_text(["a?", "h"])
    circles = page.evaluate("[...document.querySelectorAll('.circle')].map(one => ({...getComputedStyle(one)}))")
    assert sorted(float(circle["fillOpacity"]) for circle in circles) == [0, 0.12]
    assert circles[0]["stroke"] != circles[1]["stroke"]
    assert not overlap(*boxes(page, ".device text"))

    page.locator("#occupancy button").first.click()
    expect(page.locator("#shaded-rooms polygon")).to_have_count(2)
    expect(page.locator("#selected-facts")).to_contain_text(f"Certified to be in {room} or {other} or no room.")
    expect(page.locator("#day-rooms span")).to_have_text([room])

    (tmp_path / "site.toml").write_text(SITE.split("\n")[2])
    expect(page.locator(".room-name")).to_have_text(["<b>Hall</b>"])
    page.unroute_all(behavior="ignoreErrors")


def test_a_search_reaches_devices_beyond_those_that_are_sent(serve, bundle_path, broker, client, site):
    daemon = serve(bundle_path, "--broker", broker.url, "--http", "0").await_log("Online")
    client.send_scans(site.scans(site.places(520)), devices=520)
    client.fixes(520)

    def names(query):
        return [device["name"] for device in json.loads(daemon.get(f"/map/live?{query}")[1])["devices"]]

    assert "tag0" not in names("")
    assert names("search=TAG0&selected=tag1")[:2] == ["tag1", "tag0"]


def test_an_ignored_receiver_is_shown_with_its_reason_and_is_no_alarm(serve, bundle_path, broker, client, site, page):
    daemon = serve(bundle_path, "--broker", broker.url, "--http", "0", "--feed", "espresense").await_log("Online")
    client.publish("espresense/rooms/ap04/status", b"offline")
    page.goto(daemon.url)
    expect(page.locator("#status:not(.alarm)")).to_contain_text("One receiver is ignored.")
    expect(page.locator("#receivers li").first).to_have_text("ap04ignored: its feed says that it is offline")
    expect(page.locator("#certificate")).to_contain_text("No check walk")
    assert daemon.metric('receiver_ignored{kind="offline",receiver="ap04"}') == 1
    assert (daemon.metric("ignored_receivers"), daemon.metric("widening"), daemon.metric("drifted")) == (1, 1, 0)

    def with_allowances(route):
        live = route.fetch().json()
        live["certificate"] |= {"widening": 1.25, "confidence_if_misled": 0.7, "lambda_moving": 3}
        route.fulfill(json=live)

    page.route("**/map/live*", with_allowances)
    expect(page.locator("#status")).to_contain_text("Circles are 25% wider")
    for text in ("an allowance, and not a proof", "the confidence is only 70%", "moving devices too"):
        expect(page.locator("#certificate")).to_contain_text(text)
    page.unroute_all(behavior="ignoreErrors")


def test_drift_and_a_lost_gateway_are_plain_to_see(serve, broker, client, site, page):
    cannot_heal = ROOT / "tests/fixtures/format-1/site.surefix"
    daemon = serve(cannot_heal, "--broker", broker.url, "--http", "0").await_log("Online")
    page.goto(daemon.url)
    expect(page.locator("#status")).to_contain_text("at least 90% of true positions")
    assert page.locator(".spot").count() > 20
    client.send_scans(np.where(np.arange(12) == 3, np.nan, site.scans(site.places(600))))
    expect(page.locator("#status.alarm")).to_contain_text("died: ap04")
    expect(page.locator(".device.uncertified")).to_have_count(8)
    expect(page.locator(".circle").first).to_have_css("fill", "none")
    expect(page.locator("#receivers li").first).to_have_text("ap04died")
    daemon.kill()
    expect(page.locator("#status.alarm")).to_contain_text("does not answer")


def test_positions_need_the_token_or_a_local_name(serve, bundle_path, broker):
    flags = [bundle_path, "--broker", broker.url, "--http", "0"]
    guarded, local = serve(*flags, env={"SUREFIX_HTTP_TOKEN": TOKEN}), serve(*flags)
    for path in ("/", "/map/live", "/map/site", "/metrics", "/api/devices"):
        assert [guarded.get(path + query)[0] for query in ("", "?token=wrong", f"?token={TOKEN}")] == [401, 401, 200]
        assert guarded.get(path, Authorization=f"Bearer {TOKEN}")[0] == 200
        assert [local.get(path)[0], local.get(path, Host="rebound.example")[0]] == [200, 403]
    assert local.url.startswith("http://127.0.0.1:")
    assert local.get("/map/plans/0")[0] == 404
    assert guarded.get("/api/history")[0] == 401
    assert local.get("/api/history") == (404, "This gateway keeps no history. Set history_days to keep one.\n")
