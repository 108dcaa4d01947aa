"""The live map, in real Chromium."""

import numpy as np
import pytest
from matplotlib.image import imsave
from playwright.sync_api import expect

from support import heard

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
    expect(page.locator(".device.certified text")).to_have_text(fix["device"])
    expect(page.locator(".room-name")).to_have_text("<b>Hall</b>")
    assert page.locator("aside img, aside script").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert all(url.startswith((daemon.url, "data:")) for url in page.requested)

    plan, circle = page.evaluate(
        "['image', '.circle'].map(one => document.querySelector(one).getBoundingClientRect().toJSON())"
    )
    per_metre = plan["width"] / 30
    assert circle["width"] / 2 / per_metre == pytest.approx(fix["radius"], abs=0.15)
    assert (circle["x"] + circle["width"] / 2 - plan["x"]) / per_metre == pytest.approx(fix["x"], abs=0.05)
    assert (plan["bottom"] - circle["y"] - circle["height"] / 2) / per_metre == pytest.approx(fix["y"], abs=0.05)
    assert TOKEN not in daemon.log


def test_drift_and_a_lost_gateway_are_plain_to_see(serve, bundle_path, broker, client, site, page):
    daemon = serve(bundle_path, "--broker", broker.url, "--http", "0").await_log("Online")
    page.goto(daemon.url)
    expect(page.locator("#status")).to_contain_text("at least 90% of true positions")
    assert page.locator(".spot").count() > 100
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
    for path in ("/", "/map/live", "/map/site", "/metrics"):
        assert [guarded.get(path + query)[0] for query in ("", "?token=wrong", f"?token={TOKEN}")] == [401, 401, 200]
        assert guarded.get(path, Authorization=f"Bearer {TOKEN}")[0] == 200
        assert [local.get(path)[0], local.get(path, Host="rebound.example")[0]] == [200, 403]
    assert local.url.startswith("http://127.0.0.1:")
    assert local.get("/map/plans/0")[0] == 404
