"""The rings and their stops, and what a change of receivers asks for. No export is run here."""

import json
from collections import Counter

import numpy as np
import pytest

from servers import Client
from support import eventually
from surefix._gateway.config import load_config
from surefix._geometry import Site
from surefix_calibrator._setup.area import Area
from surefix_calibrator._setup.journal import Floor, Outline
from surefix_calibrator._setup.packet_rate import PacketRate
from surefix_calibrator._setup.rings import ring
from surefix_calibrator._setup.service_file import service_unit
from surefix_calibrator._simulation import HOME
from surefix_calibrator._survey import Row

pytestmark = pytest.mark.usefixtures("no_export")


def new_receivers(api):
    return [receiver["id"] for receiver in api.state()["receivers"] if receiver["is_new"]]


def test_rings_are_spread_evenly_inside_the_rooms_however_wide_the_margin():
    rooms = (Outline("L", ((0, 0), (12, 0), (12, 3), (4, 3), (4, 9), (0, 9))),)
    areas = [Area(Floor(0, (-6, -6), (24, 21), rooms=rooms)), Area(Floor(1, (0, 0), (5, 4)))]
    rings = [ring(areas, seed=3, number=number) for number in range(2000)]
    x, y = np.array([one.at for one in rings if one.floor == 0]).T
    assert len(x) / len(rings) == pytest.approx(60 / 80, abs=0.03)
    assert min(x.min(), y.min()) >= 0
    assert not ((x > 4) & (y > 3)).any()
    assert [(x > 4).mean(), (y > 3).mean()] == pytest.approx([24 / 60, 24 / 60], abs=0.04)


def test_any_ring_can_be_skipped(api):
    for kind in ("walk", "spot", "stop", "check"):
        before = api.state()["survey"]["goals"][kind]["at"]
        survey = api.edit("skip", kind=kind)
        assert survey["goals"][kind]["at"] != before
    assert (len(survey["stops"]["rings"]), survey["stops"]["skipped"]) == (23, 1)


def test_only_a_whole_stop_at_a_ring_counts_and_only_a_whole_round_certifies(api):
    api.draw_home()
    rings = [one["at"] for one in api.state()["survey"]["stops"]["rings"]]
    far = max(
        api.home.site.places(200).tolist(), key=lambda place: np.linalg.norm(np.subtract(rings, place), axis=1).min()
    )
    assert "has to be at a ring" in api.refused("tap", kind="stop", floor=0, at=far)
    api.walk_to(rings[0], "stop")
    api.home.wait(3)
    stops = api.edit("pause")["stops"]
    assert (stops["done"], stops["rings"][0]["at"]) == (0, rings[0])

    done = [api.stop_at_rings(most=1)["stops"]["done"] for _ in range(22)]
    assert done == sorted(done)
    assert "stops.csv" not in api.state()["calibration"]["command"]
    stops = api.stop_at_rings()["stops"]
    assert api.state()["calibration"]["command"].startswith("surefix export stops.csv -o")
    assert sum(room["stops"] for room in stops["by_room"]) >= stops["done"] == 23
    stood = {(float(row["x"]), float(row["y"])) for row in api.rows("stops.csv")}
    assert stood >= set(map(tuple, rings)), "the tour must reach every ring that was drawn"

    assert len(api.edit("improve")["stops"]["rings"]) == 16
    stops = api.edit("restart", kind="stop")["stops"]
    assert (stops["done"], len(stops["rings"])) == (0, 23)
    assert not stood & {tuple(one["at"]) for one in stops["rings"]}


def test_with_a_survey_the_stops_only_certify_and_join_the_walk_in_its_file(api):
    for place in api.home.site.places(11).tolist():
        api.stand_at(place)
    api.stop_at_rings()
    assert "export survey-spots.csv --calibration stops.csv " in api.state()["calibration"]["command"]
    survey = api.state()["survey"]
    shares = []
    while not survey["check"]["is_done"]:
        survey = api.walk_to(survey["goals"]["check"]["at"], "check")
        shares.append(survey["check"]["walked"])
    assert shares == sorted(shares), "the walk's progress must never go backwards"
    assert "export survey-spots.csv --calibration check-walk.csv " in api.state()["calibration"]["command"]
    stops, walk = ({(row["time"], row["x"]) for row in api.rows(name)} for name in ("stops.csv", "check-walk.csv"))
    assert stops < walk


def test_ground_that_is_added_after_the_stops_began_is_told_until_they_start_again(open_api):
    api = open_api()
    api.edit("choose_tag", name="tag")
    api.edit("set_size", floor=0, width=12, depth=9)
    api.edit("add_room", floor=0, name="Lounge", corners=[[0, 0], [6, 4]])
    ring = api.edit("add_room", floor=0, name="Hall", corners=[[6, 0], [12, 4]])["goals"]["stop"]["at"]
    assert api.edit("tap", kind="stop", floor=0, at=ring)["stops"]["unringed_square_metres"] == 0
    survey = api.edit("add_room", floor=0, name="Study", corners=[[0, 4], [4, 9]])
    assert survey["stops"]["unringed_square_metres"] == 20
    api.edit("undo")
    survey = api.edit("set_scale", floor=0, start=[0, 0], end=[12, 0], length=18)
    assert survey["stops"]["unringed_square_metres"] == 0, "a corrected scale adds no ground"
    assert api.edit("set_size", floor=1, width=5, depth=4)["stops"]["unringed_square_metres"] == 20
    assert api.edit("restart", kind="stop")["stops"]["unringed_square_metres"] == 0


def test_the_walk_can_be_started_again(api):
    for _ in range(5):
        survey = api.walk_to(api.state()["survey"]["goals"]["check"]["at"], "check")
    assert survey["check"]["walked"] > 0
    survey = api.edit("restart", kind="check")
    assert (survey["check"]["walked"], survey["pieces"], survey["is_walking"]) == (0, [], False)


def test_a_receiver_that_joins_late_is_left_out_until_all_is_measured_again(open_api):
    api = open_api()
    api.home.deaf = {"hall"}
    api.begin().draw_home(set(HOME.receivers) - {"hall"})
    for place in [(1, 1), (2, 1), (3, 1), (4, 1)]:
        api.stand_at(place)
    assert new_receivers(api) == []
    api.home.deaf = set()
    api.stand_at((2.5, 2))
    assert new_receivers(api) == ["hall"]
    assert len(Counter(row["receiver"] for row in api.rows("survey-spots.csv"))) == 5
    assert "is new" in api.refused("place_receiver", id="hall", floor=0, at=[6.5, 0.5])

    assert api.edit("measure_again")["pieces"] == []
    api.edit("place_receiver", id="hall", floor=0, at=[6.5, 0.5])
    api.stop_at_rings(most=1)
    assert {row["receiver"] for row in api.rows("stops.csv")} == set(HOME.receivers)
    assert not (api.home.folder / "survey-spots.csv").exists()


def test_a_name_changes_the_config_and_the_tag_keeps_its_stops(api):
    api.stop_at_rings(most=2)
    api.edit("name_device", device="phone:ada", name="Ada")
    survey = api.edit("name_device", device="Ada", name="Ada's phone")
    assert (survey["tag"], survey["stops"]["done"]) == ("Ada's phone", 2)
    assert load_config(api.home.folder / "surefix.toml").aliases == {"phone:ada": "Ada's phone"}
    api.edit("set_history", days=3)
    api.home.stop()
    api.home.start()  # with the config that it began with, as when --config is given
    config = load_config(api.home.folder / "surefix.toml")
    assert (config.aliases, config.history_days) == ({"phone:ada": "Ada's phone"}, 3)
    assert "already called" in api.refused("name_device", device="keys", name="Ada's phone")
    eventually(lambda: api.home.wait(1) or api.state()["hearing"])
    assert api.stop_at_rings(most=1)["stops"]["done"] == 3


def test_a_device_cannot_take_the_id_of_another_that_is_heard(api):
    # The two would be tracked as one device, with a certified circle round neither.
    assert "already called" in api.refused("name_device", device="keys", name="Phone:Ada")
    api.edit("name_device", device="phone:ada", name="Phone:Ada")
    api.edit("name_device", device="Phone:Ada", name="Ada")
    assert api.edit("name_device", device="Ada", name="phone:ada")["tag"] == "phone:ada"


@pytest.mark.parametrize(("report", "seconds"), [({"rssi": -60}, 0), ({"rssi": -60, "rxAdj": 0}, 15)], ids=["3", "4"])
def test_only_espresense_4_is_taken_to_average(open_api, quick_broker, report, seconds):
    api = open_api()
    api.edit("choose_tag", name="tag")
    with Client(quick_broker.port, topic="nothing") as client:
        for node in "abcdef":
            client.publish(f"espresense/devices/tag/{node}", {"id": "tag", **report})
        eventually(lambda: len(api.state()["hearing"]) == 6)
    survey = api.state()["survey"]
    assert (survey["feeds"], survey["timing"]["averaging"]) == (["espresense"], seconds)


@pytest.mark.parametrize(("period", "is_advised"), [(0.5, False), (5.5, True)])
def test_few_packets_get_the_setting_to_change(period, is_advised):
    rate = PacketRate()
    for time in np.arange(0, 60, period).tolist():
        for receiver in "abc":
            rate.add(Row(time, "tag", receiver, -60, ""), "home-assistant")
    assert rate.per_second(60) == pytest.approx(1 / period, rel=0.2)
    assert ("window: 300ms" in (rate.advice(60, ["home-assistant"]) or "")) == is_advised


def test_home_assistants_relay_is_found_with_its_names_and_a_slow_scanner_is_told(open_api, quick_broker):
    api = open_api()
    api.home.deaf = set(HOME.receivers)
    api.edit("choose_tag", name="ada_phone")
    topic = "surefix/ble/AA:BB:CC:00:00:01"
    with Client(quick_broker.port, topic="nothing") as client:
        client.publish(f"{topic}/name", b"Kitchen proxy")
        for rssi in (-60, -61, -62):
            api.home.skip(6)
            client.publish(topic, [{"id": "phone-01k5z3", "name": "ada_phone", "rssi": rssi}])
            eventually(lambda: rssi in api.state()["hearing"].values())  # noqa: B023
    state = api.state()
    assert [receiver["title"] for receiver in state["receivers"]] == ["Kitchen proxy"]
    assert "window: 300ms" in state["packet_advice"]
    assert load_config(api.home.folder / "surefix.toml").feeds == ("home-assistant",)


def test_a_site_file_of_the_users_own_can_be_gone_on_with(open_api, tmp_path):
    folder = tmp_path / "home"
    folder.mkdir()
    text = 'version = 1\n[[rooms]]\nname = "Den"\npolygon = [[1, 1], [7, 1], [7, 5]]\n'
    text += '[[receivers]]\nid = "a"\nx = 0\ny = 2\n'
    (folder / "site.toml").write_text(text)
    api = open_api()
    assert (folder / "site.toml").read_text() == text
    api.edit("place_receiver", id="b", floor=0, at=[6, 2])
    site = Site(folder / "site.toml")
    assert ([room.name for room in site.rooms], [one.id for one in site.receivers]) == (["Den"], ["a", "b"])
    assert (folder / "site.edited-1.toml").read_text() == text
    assert json.loads((folder / "setup.json").read_text())["version"] == 2


def test_the_service_file_quotes_its_folder_as_systemd_reads_it(tmp_path):
    unit = service_unit(tmp_path / '50% "home" $x', ["--http", "0.0.0.0:8080"])
    assert f' run "{tmp_path}/50%% \\"home\\" $$x" --http 0.0.0.0:8080\n' in unit
    assert f"EnvironmentFile=-{tmp_path}/50%% " in unit
