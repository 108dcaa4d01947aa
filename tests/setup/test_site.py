"""Plans, rooms and settings, as the gateway will read them."""

import io
import json
import struct
import zlib

import pytest
from PIL import Image

from servers import Client
from support import eventually, refusal
from surefix._gateway.config import load_config
from surefix._geometry import Site

HOSTILE = '<img src=x onerror=alert(1)> "]] \\ = é'


def image(kind, size=(400, 300), **options):
    content = io.BytesIO()
    Image.effect_noise(size, 30).save(content, kind, **options)
    return content.getvalue()


def claiming(width, height):
    """A sound PNG whose header says that it has this size."""
    png = image("PNG")
    header = b"IHDR" + struct.pack(">II", width, height) + png[24:29]
    return png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]


def scale(api, length):
    width = api.state()["survey"]["floors"][0]["size"][0]
    api.edit("set_scale", floor=0, start=[0, 1], end=[width / 2, 1], length=length)


@pytest.mark.parametrize("picture", [image("PNG"), image("JPEG", progressive=True)], ids=["png", "jpeg"])
def test_a_plan_its_rooms_and_the_georeference_reach_the_site_file(api, picture):
    api.post("/plan?floor=0", picture)
    assert "no scale yet" in api.refused("tap", kind="spot", floor=0, at=[1, 1])
    scale(api, 6)
    api.edit("add_room", floor=0, name=HOSTILE, corners=[[1, 1], [5, 4]])
    api.edit("set_origin", floor=0, at=[1, 1])
    api.edit("set_georeference", georeference={"latitude": 52.5, "longitude": 13.4, "bearing": 90})
    site = Site(api.home.folder / "site.toml")
    (plan,) = site.plans
    assert (plan.metres_per_pixel, plan.origin_pixel, plan.origin) == (0.03, (0, 300), (-1, -1))
    assert site.images[0][1] == picture == api.request("GET", f"/plan?name={plan.image}")[1]
    assert [(room.name, room.polygon) for room in site.rooms] == [(HOSTILE, [(0, 0), (4, 0), (4, 3), (0, 3)])]
    assert site.latitude_longitude(0, 0) == (52.5, 13.4)


def test_a_corrected_scale_keeps_what_was_tapped_in_its_place_on_the_picture(api):
    api.post("/plan?floor=0", image("PNG"))
    scale(api, 6)
    api.edit("add_room", floor=0, name="Hall", corners=[[1, 1], [5, 4]])
    api.stand_at((2, 3))
    scale(api, 12)
    assert Site(api.home.folder / "site.toml").rooms[0].polygon[2] == (10, 8)
    assert {(row["x"], row["y"]) for row in api.rows("survey-spots.csv")} == {("4.0", "6.0")}


def test_what_is_no_sound_image_is_refused_and_leaves_nothing(api):
    before = set(api.home.folder.iterdir())
    png = image("PNG")
    uploads = {
        b"": "not a PNG or JPEG",
        b"<svg xmlns='http://www.w3.org/2000/svg' onload='alert(1)'/>": "not a PNG or JPEG",
        b"\x89PNG\r\n\x1a\n<script>": "damaged",
        png[:-20]: "damaged",
        png[:100] + b"?" + png[101:]: "damaged",
        image("JPEG")[:-500]: "damaged",
        b"\xff\xd8\xff\xe0\x00\x00": "damaged",
        claiming(60_000, 60_000): "60,000 by 60,000 pixels",
    }
    for content, cause in uploads.items():
        status, answer = api.request("POST", "/plan?floor=0", content)
        assert (status, cause in answer.decode()) == (400, True), answer
    assert api.request("POST", "/plan?floor=../x", png)[0] == 400
    assert set(api.home.folder.iterdir()) == before


def test_a_bad_edit_names_its_cause_and_changes_nothing(api):
    before = (api.home.folder / "setup.json").read_bytes()
    assert "in metres" in api.refused("set_size", floor=0, width=1200, depth=900)
    assert "width" in api.refused("set_size", floor=0, width=None, depth=9)
    assert "latitude" in api.refused("set_georeference", georeference={"latitude": 95, "longitude": 0})
    assert "crosses itself" in api.refused("add_room", floor=0, name="X", corners=[[0, 0], [4, 4], [4, 0], [0, 4]])
    assert "no area" in api.refused("add_room", floor=0, name="X", corners=[[1, 1], [1, 5]])
    assert "one line" in api.refused("add_room", floor=0, name="a\nb", corners=[[1, 1], [5, 5]])
    assert "one line" in api.refused("choose_tag", name=" ")
    assert "outside the plan" in api.refused("tap", kind="spot", floor=0, at=[40, 1])
    assert "no plan or size" in api.refused("tap", kind="spot", floor=3, at=[1, 1])
    assert "cannot be used" in api.refused("set_picture", floor=0)
    for body in (b"", b"[" * 5000, b"\xff", b'{"do": "tap", "kind": "spot", "floor": 0, "at": [NaN, 1]}'):
        assert api.request("POST", "/edit", body)[0] == 400
    assert (api.home.folder / "setup.json").read_bytes() == before


def test_what_a_person_changed_in_the_folder_is_kept(api):
    home = api.home
    home.stop()
    by_hand = {}
    for name, addition in [("site.toml", "# mine\n"), ("surefix.toml", 'allow = []\n[aliases]\n"a:b" = "cart"\n')]:
        by_hand[name] = (home.folder / name).read_text() + addition
        (home.folder / name).write_text(by_hand[name])
    home.config = load_config(home.folder / "surefix.toml")
    home.start()
    assert {name: (home.folder / name).read_text() for name in by_hand} == by_hand

    api.edit("add_room", floor=0, name="Hall", corners=[[1, 1], [5, 4]])
    assert (home.folder / "site.edited-1.toml").read_text() == by_hand["site.toml"]
    home.stop()
    home.config = load_config(home.folder / "surefix.toml", {"prefix": "other"})
    home.start()
    config = load_config(home.folder / "surefix.toml")
    assert (config.prefix, config.allow, config.aliases) == ("other", (), {"a:b": "cart"})


def test_a_folder_that_cannot_be_used_is_refused_untouched(api, tmp_path):
    assert "another `surefix run`" in refusal("setup", api.home.folder, "--http", "0")
    for name, content, cause in [
        ("readings.csv", "time,device", "was not made by set-up"),
        ("setup.json", json.dumps({"version": 3}), "Upgrade Surefix"),
        ("setup.json", "{", "is damaged"),
    ]:
        folder = tmp_path / cause
        folder.mkdir()
        (folder / name).write_text(content)
        assert cause in refusal("setup", folder, "--http", "0")
        assert [path.read_text() for path in folder.iterdir()] == [content]


def test_it_finds_the_feeds_that_are_talking_and_records_only_the_tag(open_api, quick_broker):
    api = open_api()
    with Client(quick_broker.port, topic="nothing") as client:
        client.publish("espresense/devices/x/attic", {"id": "irk:00112233445566778899aabbccddeeff", "rssi": -60})
        client.publish("home/shed/BTtoMQTT/AABBCCDDEEFF", {"id": "AA:BB:CC:DD:EE:FF", "rssi": -70})
        eventually(lambda: len(api.state()["census"]["devices"]) == 2)
        census = api.state()["census"]
        assert (census["feeds"], census["receivers"]) == (["espresense", "openmqttgateway"], ["attic", "shed"])
        assert "00112233" not in json.dumps(census)
        assert [device["name"] for device in api.state("search=AABB")["census"]["devices"]] == ["aabbccddeeff"]

        api.edit("choose_tag", name="AA:BB:CC:DD:EE:FF")
        client.publish("espresense/devices/stranger/attic", {"id": "stranger", "rssi": -60})
        client.publish("home/shed/BTtoMQTT/AABBCCDDEEFF", {"id": "AA:BB:CC:DD:EE:FF", "rssi": -71})
        eventually(lambda: api.state()["hearing"] == {"shed": -71})
    assert [row["device"] for row in api.rows("readings.csv")] == ["aabbccddeeff"]
    assert load_config(api.home.folder / "surefix.toml").feeds == ("openmqttgateway",)
