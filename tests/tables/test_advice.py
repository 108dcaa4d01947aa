"""Advice rests on evidence, and following it gives the survey. What cannot be a survey is refused."""

import json
import re

import numpy as np
import pytest

from surefix import InputError
from table_forms import (
    MACS,
    NAMES,
    PLACES,
    RSSI,
    SCANS,
    START,
    as_text,
    assert_is_the_survey,
    long,
    read,
    read_with,
    saved,
    warnings_in,
    wide,
)

APS = ",".join(NAMES)
FLAGS = re.compile(r"(?:--(?:column|ignore) (?:'[^']+'|[^\s,;]+[^\s,;.]|\w) ?)+")


def offers(path, flags=""):
    """The refusal, and each run of flags in it that can be pasted as it stands."""
    with pytest.raises(InputError) as refusal:
        read_with(path, flags)
    message = str(refusal.value)
    return message, [run.strip() for run in FLAGS.findall(message) if not re.search("NAME|NUMBER", run)]


def with_counter(x_name, y_name):
    return wide(f"Stop no,channel,{y_name},{APS},{x_name}", lambda n, x, y, dbm: [n + 1, n % 11, y, *dbm, x])


EVIDENT = {
    "Plan X": with_counter("Plan X", "Plan Y"),
    "x1": with_counter("x1", "y1"),
    "xWorld": with_counter("xWorld", "yWorld"),
    "east": with_counter("site east", "site north"),
    "beside a speed": wide(f"vx,vy,odom_x,odom_y,{APS}", lambda n, x, y, dbm: [n % 3 / 2, n % 5 / 2, x, y, *dbm]),
    "beside the receivers' own": long(
        "bssid,rssi,box_x,box_y,cart_x,cart_y", lambda _, x, y, mac, dbm: [mac, dbm, ord(mac[-1]), 2, x, y]
    ),
    "a receiver called rssi": wide("x,y,rssi,rssi2,rssi3,rssi4", lambda _, x, y, dbm: [x, y, *dbm]),
    "a receiver called anchor": wide("x,y,anchor,b,c,d", lambda _, x, y, dbm: [x, y, *dbm]),
}


@pytest.mark.parametrize("form", EVIDENT)
def test_following_the_advice_gives_the_survey(tmp_path, form):
    path = saved(tmp_path, EVIDENT[form])
    _, (advice, *_) = offers(path)
    assert_is_the_survey(read_with(path, advice))


UNCLEAR = [
    *(
        (
            wide(f"{stem}x,{stem}y,u,v,{APS}", lambda n, x, y, dbm: [n % 2, n % 3, x, y, *dbm]),
            "--column x=u --column y=v",
        )
        for stem in ("flag_", "count ", "linear_", "station_")
    ),
    (wide(f"n,Ost,Nord,{APS}", lambda n, x, y, dbm: [n, x, y, *dbm]), "--column x=Ost --column y=Nord"),
    (wide("", lambda n, x, y, dbm: [n / 2, *dbm, x, y]), "--column x=6 --column y=7"),
    (
        wide(f"a_x,a_y,odo_x,odo_y,cam_x,cam_y,{APS}", lambda n, x, y, dbm: [n, n, n, n, x, y, *dbm]),
        "--column x=cam_x --column y=cam_y",
    ),
    (
        long("BSSID,RSSI,channel 1,channel 2,u,v", lambda n, x, y, mac, dbm: [mac, dbm, n % 11, n % 13, x, y]),
        "--column x=u --column y=v",
    ),
]


@pytest.mark.parametrize(("content", "answer"), UNCLEAR, ids=[answer for _, answer in UNCLEAR])
def test_without_evidence_it_lists_the_columns_and_asks(tmp_path, content, answer):
    path = saved(tmp_path, content)
    message, suggestions = offers(path)
    assert suggestions == []
    assert "Its columns are" in message
    assert_is_the_survey(read_with(path, answer))


@pytest.mark.parametrize("header", ["x,y,nr,val", "x,y,name,val", "x,y,id,rssi"])
def test_it_asks_which_column_names_the_receivers(tmp_path, header):
    path = saved(tmp_path, long(header, lambda _, x, y, mac, dbm: [x, y, ord(mac[-1]) - 96, dbm]))
    assert "--column receiver=NAME" in offers(path)[0]
    assert_is_the_survey(read_with(path, "--column receiver=3 --column rssi=4"))


@pytest.mark.parametrize("names", ["lat_r,lon_r", "myLat,myLng", "Latitude2,Longitude2"])
def test_advice_never_swaps_latitude_and_longitude(tmp_path, names):
    path = saved(tmp_path, wide(f"{names},{APS}", lambda _, x, y, dbm: [50 + y / 1e5, 8 + x / 1e5, *dbm]))
    for flags in ("", "--column x=1 --column y=2", "--column x=1 --column y=2 --crs wgs84"):
        _, (advice,) = offers(path, flags)
        table = read_with(path, advice)
        assert table.crs == "wgs84"
        np.testing.assert_allclose(table.content.labels.position, PLACES / 1e5 + (8, 50))


@pytest.mark.parametrize("number_of", [lambda n: n + 1, lambda n: n, lambda n: 100 + 7 * n % 43])
def test_it_asks_about_a_column_that_numbers_the_positions(tmp_path, number_of):
    path = saved(tmp_path, as_text("", RSSI.tolist()))
    places = saved(tmp_path, wide("", lambda n, x, y, _: [number_of(n), x, y]), "places.csv")
    message, suggestions = offers(path, f"--positions {places}")
    assert "column 1 counts" in message
    assert suggestions == []
    assert_is_the_survey(read_with(path, f"--positions {places} --column x=2 --column y=3"))


@pytest.mark.parametrize(
    "cells_of",
    [
        lambda n, x, y: [x, y, n + 1],
        lambda n, x, y: [x, y, 90 * (n % 4)],
        lambda n, x, y: [n // 21, x - 0.5, y - 0.5],
        lambda n, x, y: [1.5 * n + 0.25, x, y - 0.5],
    ],
    ids=["a counter last", "a heading last", "the floor first", "a time first"],
)
def test_three_unnamed_columns_are_not_always_x_y_and_the_floor(tmp_path, cells_of):
    path = saved(tmp_path, as_text("", RSSI.tolist()))
    places = saved(tmp_path, wide("", lambda n, x, y, _: cells_of(n, x, y)), "places.csv")
    assert "Say which columns hold the positions" in offers(path, f"--positions {places}")[0]


@pytest.mark.parametrize("third", [lambda n: n % 3 / 30, lambda n: "4N"])
def test_advice_about_a_positions_file_drops_no_receiver(tmp_path, third):
    path = saved(tmp_path, as_text("", RSSI.tolist()))
    places = saved(tmp_path, wide("", lambda n, x, y, _: [x, y, third(n)]), "places.csv")
    _, (advice,) = offers(path, f"--positions {places}")
    assert_is_the_survey(read_with(path, f"--positions {places} {advice}"))


def test_a_column_that_a_flag_named_can_still_be_ignored(tmp_path):
    path = saved(tmp_path, wide(f"x,y,Ebene,{APS}", lambda n, x, y, dbm: [x, y, n / 30, *dbm]))
    _, (advice,) = offers(path, "--column floor=Ebene")
    assert_is_the_survey(read_with(path, f"--column floor=Ebene {advice}"))


@pytest.mark.parametrize(
    "content",
    [
        wide("x,y,office,office,guest,guest", lambda _, x, y, dbm: [x, y, *dbm]),
        wide("x,y,RSSI,RSSI,RSSI,RSSI", lambda _, x, y, dbm: [x, y, *dbm]),
        wide(f"x,y,{APS}", lambda n, x, y, dbm: [x, y, *dbm[:3], dbm[3] if n % 5 else "weak"]),
        wide(f"x,y,office,office,guest,guest\nx,y,{APS}", lambda _, x, y, dbm: [x, y, *dbm]),
    ],
    ids=["one name twice", "all called RSSI", "text among signals", "two header rows"],
)
def test_no_advice_leaves_a_receiver_out(tmp_path, content):
    assert offers(saved(tmp_path, content))[1] == []


@pytest.mark.parametrize(
    "header",
    [
        "x,y,office,office,guest,guest\nx,y,2437,2437,2412,2412\nx,y,{macs}",
        "x,y,office,office,guest,guest\n,,{macs}\n,,2437,2437,2412,2412",
        "x,y,{macs}\n,,1,6,11,1",
        ",,{macs}\nx,y,RSSI,RSSI,RSSI,RSSI",
        "x,y,{macs}\nx,y,office,office,guest,guest\nm,m,dBm,dBm,dBm,dBm",
    ],
)
def test_of_several_header_rows_the_addresses_name_the_receivers(tmp_path, header):
    table = read(tmp_path, wide(header.format(macs=",".join(MACS)), lambda _, x, y, dbm: [x, y, *dbm]))
    assert_is_the_survey(table)
    assert table.content.receivers == tuple(MACS)


def test_a_row_of_units_counts(tmp_path):
    content = wide(f"x,y,{APS}\n[cm],[cm],dBm,dBm,dBm,dBm", lambda _, x, y, dbm: [100 * x, 100 * y, *dbm])
    assert_is_the_survey(read(tmp_path, content))


@pytest.mark.parametrize(("first", "second"), [(1, 2), ("1F", "2F")])
def test_an_unnamed_column_of_floors_is_offered_even_if_the_second_floor_comes_late(tmp_path, caplog, first, second):
    rows = [[*dbm, x, y, floor] for floor in [first] * 50 + [second] for _, x, y, dbm in SCANS]
    path = saved(tmp_path, as_text("", rows))
    read_with(path, "--column x=5 --column y=6")
    assert "column 7 holds 2 different values, and is not used. If they are floors, add" in caplog.text
    (advice,) = FLAGS.findall(warnings_in(caplog)[0])
    assert set(read_with(path, f"--column x=5 --column y=6 {advice}").content.labels.floor) == {1, 2}


def test_a_column_of_true_positions_is_not_passed_over_in_silence(tmp_path, caplog):
    path = saved(tmp_path, wide(f"x,y,true_x,true_y,{APS}", lambda _, x, y, dbm: [x + 1, y, x, y, *dbm]))
    assert_is_the_survey(read_with(path, "--column x=true_x --column y=true_y"))
    assert warnings_in(caplog) == []
    read_with(path)
    assert "'true_x' is not used" in warnings_in(caplog)[0]


@pytest.mark.parametrize("number_of", [lambda n: 356938035643809, lambda n: 10**10 + n], ids=["serial", "counter"])
def test_a_large_number_is_not_taken_for_the_time(tmp_path, number_of):
    content = long("bssid,rssi,x,y,nr", lambda n, x, y, mac, dbm: [mac, dbm, x, y, number_of(n)])
    assert_is_the_survey(read(tmp_path, content))


@pytest.mark.parametrize(
    ("names", "cells", "flags"),
    [
        ("lat_r,lon_r", "{},{}", "--column longitude=lat_r --column latitude=lon_r"),
        ("LatLon", '"{}, {}"', "--column position=LatLon --crs wgs84"),
    ],
)
def test_flags_do_not_swap_latitude_and_longitude_either(tmp_path, names, cells, flags):
    content = wide(f"{names},{APS}", lambda _, x, y, dbm: [cells.format(50 + y / 1e5, 8 + x / 1e5), *dbm])
    assert "the longitude must come first" in offers(saved(tmp_path, content), flags)[0]


def test_one_building_does_not_pass_for_another_floor(tmp_path):
    rows = [[name, floor, x, y, *dbm] for name, floor in (("A", 1), ("B", 2)) for _, x, y, dbm in SCANS]
    with pytest.raises(InputError, match="buildings 'A' and 'B' lie on the same coordinates"):
        read(tmp_path, as_text(f"building,floor,x,y,{APS}", rows))


@pytest.mark.parametrize("unnamed", [3, 20])
def test_a_receivers_own_address_is_not_taken_for_the_device(tmp_path, unnamed):
    def cells(n, x, y, mac, dbm):
        return ["unnamed" if n < unnamed else f"node {mac[-1]}", mac, x, y, "phone", dbm, START + 60 * n]

    path = saved(tmp_path, long("sensor,mac,x,y,sender,rssi,time", cells))
    _, (as_receiver, as_device) = offers(path)
    table = read_with(path, as_receiver)
    assert_is_the_survey(table)
    assert set(table.content.labels.device) == {"phone"}
    assert "each hear only one receiver" in offers(path, as_device)[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (long("time,tag,bssid,rssi,x,y", lambda n, x, y, mac, dbm: [60 * n, mac, mac, dbm, x, y]), "only one receiver"),
        (long("scan,bssid,rssi,x,y", lambda n, x, y, mac, dbm: [f"{n}{mac}", mac, dbm, x, y]), "only one receiver"),
        (long("receiver,tag,rssi,x,y", lambda n, x, y, mac, dbm: ["phone", mac, dbm, x, y]), "only one receiver"),
        (wide("x,y,value", lambda _, x, y, dbm: [x, y, dbm[0]]), "only one receiver"),
        (long("time,bssid,rssi,x,y", lambda n, x, y, mac, dbm: [n, mac, dbm, ord(mac[-1]), 2]), "the receivers' own"),
        (long("mac,x,y,power,val", lambda _, x, y, mac, dbm: [mac, x, y, -59, dbm]), "every signal strength is -59"),
        (long("ssid,hw,x,y,rssi", lambda _, x, y, mac, dbm: [f"net {mac < MACS[2]}", mac, x, y, dbm]), "be merged"),
        (long("major,minor,x,y,rssi", lambda _, x, y, mac, dbm: [*divmod(ord(mac[-1]), 2), x, y, dbm]), "be merged"),
    ],
    ids=["device", "scan", "receiver", "wide", "positions", "power sent", "network names", "minors"],
)
def test_what_cannot_be_a_survey_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize("cell", ["12'6", "1 5", "12'", "12 50", "1 2345", "1'234 567", "5'11\""])
def test_digits_are_not_run_together(tmp_path, cell):
    with pytest.raises(InputError, match=r"line 2: x .* is not a number"):
        read(tmp_path, f"x,y,a,b\n{cell},3,-60,-70\n")


@pytest.mark.parametrize("cell", ["1'250.5", "1 250,5", "1\u202f250.5 m", "'1250.5", "+ 1250.5"])
def test_thousands_may_be_grouped(tmp_path, cell):
    assert read(tmp_path, f"x;y;a;b\n{cell};3;-60;-70\n").content.labels.position[0, 0] == 1250.5


@pytest.mark.parametrize("indent", [None, 2])
def test_json_of_another_shape_is_not_called_invalid(tmp_path, indent):
    content = json.dumps({"a": {"ap1": -50, "ap2": -60}, "b": {"ap1": -70, "ap2": -40}}, indent=indent)
    with pytest.raises(InputError, match="is valid JSON, but"):
        read(tmp_path, content, labeled=False)


def test_a_header_of_whole_numbers_names_the_receivers_that_a_bundle_knows(tmp_path):
    table = read(tmp_path, as_text("3,1,10,2", RSSI.tolist()), labeled=False, known_receivers=("1", "10", "2", "3"))
    np.testing.assert_equal(table.content.aligned(["3", "1", "10", "2"]), RSSI)


def test_tags_that_gateways_hear_unevenly_are_still_the_devices(tmp_path):
    rng = np.random.default_rng(0)
    shares = [(0.7, 0.2, 0.1), (0.1, 0.2, 0.7)]
    rows = [(n / 7, f"gw{rng.choice(3, p=shares[n % 2])}", MACS[n % 2], -60) for n in range(400)]
    readings = read(tmp_path, as_text("time,gateway,mac,rssi", rows), labeled=False).content
    assert len(set(readings.labels.device)) == 2
