"""A survey in the shapes that public data sets and apps give it reads as the clean one does."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from table_forms import MACS, NAMES, RSSI, SCANS, START, as_text, assert_is_the_survey, long, read, warnings_in, wide

APS = ",".join(NAMES)


def json_lines(record_of):
    return "\n".join(json.dumps(record_of(x, y, dict(zip(MACS, dbm, strict=True)))) for _, x, y, dbm in SCANS)


def ranked(dbm):
    return sorted(zip(MACS, dbm, strict=True), key=lambda slot: -slot[1])


def in_slots(header, slot_of=list):
    return wide(header, lambda _, x, y, dbm: [x, y, *(cell for slot in ranked(dbm) for cell in slot_of(slot))])


def moment(row):
    return datetime.fromtimestamp(START + 60 * row, UTC)


SHAPES = {
    "magnetometer": wide(f"{APS},x,y,GeoX,GeoY,GeoZ", lambda n, x, y, dbm: [*dbm, x, y, n % 9 - 4, 22.5, -30 - n / 7]),
    "motion sensors": wide(
        f"x,y,{APS},mag_z (uT),AccelerationY,noise_floor,mean_rssi",
        lambda n, x, y, dbm: [x, y, *dbm, -41 - n % 5, -11 - n % 3, -92 - n % 2, sum(dbm) / 4],
    ),
    "a vector with no telling name": wide(
        f"x,y,{APS},feld_x,feld_y,feld_z,noise_1",
        lambda n, x, y, dbm: [x, y, *dbm, n % 9, 22, -30 - n % 7, -92 - n % 2],
    ),
    "an angle with no telling name": wide(f"x,y,{APS},phi", lambda n, x, y, dbm: [x, y, *dbm, n * 3 - 90]),
    "as UTS": wide(
        f"{APS},Pos_x,Pos_y,Floor_ID,Building_ID,User_ID,Phone_type,Time",
        lambda n, x, y, dbm: [*dbm, x, y, -1, 1, 7, 2, f"2018/3/7 9:{n:02d}"],
    ),
    "as Miskolc": wide(
        "measId;measTimestamp;Position X;Position Y;Position Z;zoneId;Zonename;meas X;meas Y;meas Z;gpsLatitude;"
        "gpsLongitude;gpsAltitude;IIT 1;IIT 2;doa;KRZ;EV3 00:16:53:4C:B1:F9",
        lambda n, x, y, dbm: [
            *(f"04550a3e-{n}", f"2016-02-27 16:{n:02d}:39.0", x, y, 4.4, "07a25de0", "Lab 101", -0.5, -14.2, -33.1),
            *("null", "null", "null", *dbm, n % 2),
        ],
        ";",
    ),
    "ground truth": wide(f"gt_x,gt_y,{APS}", lambda _, x, y, dbm: [x, y, *dbm]),
    "coordinates": wide(f"X Coordinate (m),Y Coordinate (m),{APS}", lambda _, x, y, dbm: [x, y, *dbm]),
    "east and north": wide(f"East,North,{APS}", lambda _, x, y, dbm: [x, y, *dbm]),
    "one cell for the position": wide(f"position,{APS}", lambda _, x, y, dbm: [f'"({x}, {y})"', *dbm]),
    "row names from R": wide(f"x,y,{APS}", lambda n, x, y, dbm: [n + 1, x, y, *dbm]),
    "a commented header": "# my survey\n" + wide(f"#x,y,{APS}", lambda _, x, y, dbm: [x, y, *dbm]),
    "slots": in_slots("x,y," + ",".join(f"MAC{n},Signal{n}" for n in range(4))),
    "slots with names": in_slots(
        "x,y," + ",".join(f"ap{n}_ssid,ap{n}_bssid,ap{n}_channel,ap{n}_rssi" for n in range(4)),
        lambda slot: ["eduroam", slot[0], 6, slot[1]],
    ),
    "slots without numbers": in_slots("x,y" + ",rssi,bssid" * 4, reversed),
    "slots in another language": in_slots("x,y," + ",".join(f"Sender{n},Pegel{n}" for n in range(4))),
    "slots left unfilled": in_slots("x,y," + ",".join(f"MAC{n},RSS{n}" for n in range(6))),
    "slots, ids first": wide(
        "x,y,mac_1,mac_2,mac_3,mac_4,rssi_1,rssi_2,rssi_3,rssi_4",
        lambda _, x, y, dbm: [x, y, *(slot[0] for slot in ranked(dbm)), *(slot[1] for slot in ranked(dbm))],
    ),
    "mac and signal": long("time,mac,signal,x,y", lambda n, x, y, mac, dbm: [START + n, mac, dbm, x, y]),
    "as Android": long(
        "timestamp,SSID,BSSID,level,frequency,x,y", lambda n, x, y, mac, dbm: [START + n, "net", mac, dbm, 2412, x, y]
    ),
    "unknown names": long("wann,wer,wert,x,y", lambda n, x, y, mac, dbm: [moment(n), mac, dbm, x, y]),
    "a scanner that is carried": long(
        "scanner,beacon,power,x,y", lambda _, x, y, mac, dbm: ["phone", f"b{mac[-1]}", dbm, x, y]
    ),
    "no times": long("x,y,bssid,rssi", lambda _, x, y, mac, dbm: [x, y, mac, dbm]),
    "no times, scan ids": long("scan,x,y,bssid,rssi", lambda n, x, y, mac, dbm: [n, x, y, mac, dbm]),
    "no times, by receiver": as_text(
        "x,y,ap,rssi", [(x, y, name, dbm[n]) for n, name in enumerate(NAMES) for _, x, y, dbm in SCANS]
    ),
    "JSON with a list": json_lines(
        lambda x, y, heard: {"x": x, "y": y, "aps": [{"bssid": mac, "rssi": dbm} for mac, dbm in heard.items()]}
    ),
    "JSON with an object": json_lines(lambda x, y, heard: {"pos": {"x": x, "y": y}, "rssi": heard}),
    "JSON as FIND3": json_lines(lambda x, y, heard: {"d": "a", "t": START, "s": {"wifi": heard}, "position": [x, y]}),
    "flat JSON": "// made by hand\n" + json_lines(lambda x, y, heard: {"x": x, "y": y, **heard}),
    "a JSON array": json.dumps([{"x": x, "y": y, **dict(zip(NAMES, dbm, strict=True))} for _, x, y, dbm in SCANS]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_reads_alike_and_without_a_warning(tmp_path, caplog, shape):
    assert_is_the_survey(read(tmp_path, SHAPES[shape]))
    assert warnings_in(caplog) == []


def test_a_wardriving_log_reads_as_degrees(tmp_path):
    header = "MAC,SSID,AuthMode,FirstSeen,Channel,RSSI,CurrentLatitude,CurrentLongitude,AltitudeMeters,Type"
    content = long(header, lambda n, x, y, mac, dbm: [mac, "net", "[ESS]", moment(n), 6, dbm, y / 1e5, x / 1e5, 0, "W"])
    table = read(tmp_path, "WigleWifi-1.4,appRelease=0,model=made-up\n" + content)
    assert (table.crs, table.content.receivers) == ("wgs84", tuple(MACS))
    np.testing.assert_equal(table.content.rssi, RSSI)


def test_receivers_may_be_named_like_roles(tmp_path):
    names = ("north", "gateway", "room", "power", "phone", "t")
    table = read(tmp_path, wide(f"x,y,{','.join(names)}", lambda _, x, y, dbm: [x, y, *dbm, *dbm[:2]]))
    assert table.content.receivers == names


@pytest.mark.parametrize("stand_in", [1, 110, 127, -200])
def test_a_receiver_that_is_mostly_silent_is_kept(tmp_path, stand_in):
    content = wide(f"x,y,{APS},far", lambda n, x, y, dbm: [x, y, *dbm, -88 - n if n < 3 else stand_in])
    assert read(tmp_path, content).content.heard_in(2)["far"] == -90


@pytest.mark.parametrize(
    ("name", "value_of", "doubt"),
    [
        ("f3", lambda n: -30.25 - n / 3, "fractions"),
        ("ref", lambda _: -59, "never changes"),
    ],
)
def test_a_column_unlike_the_receivers_is_warned_of_by_name(tmp_path, caplog, name, value_of, doubt):
    content = wide(f"x,y,{APS},{name}", lambda n, x, y, dbm: [x, y, *dbm, value_of(n)])
    read(tmp_path, content)
    assert doubt in caplog.text
    assert f"--ignore {name}" in caplog.text
    assert_is_the_survey(read(tmp_path, content, ignore=(name,)))


def test_slots_that_cut_scans_short_are_warned_of(tmp_path, caplog):
    content = wide("x,y,MAC1,RSS1,MAC2,RSS2", lambda _, x, y, dbm: [x, y, *ranked(dbm)[0], *ranked(dbm)[1]])
    assert read(tmp_path, content).content.receivers == tuple(MACS)
    assert "2 strongest" in caplog.text


@pytest.mark.parametrize("gap", [0.3, 1, 4])
def test_readings_that_share_a_time_are_one_scan(tmp_path, gap):
    content = long("time,bssid,rssi,x,y", lambda n, x, y, mac, dbm: [START + gap * n, mac, dbm, x, y])
    table = read(tmp_path, content)
    assert_is_the_survey(table)
    np.testing.assert_allclose(table.scans(8).labels.time - START, gap * np.arange(42), atol=1e-5)
    assert not read(tmp_path, content, keep_readings=True).holds_scans


@pytest.mark.parametrize(("receivers", "gap"), [(6, 5.0), (12, 4.0), (6, 0.4)])
def test_single_readings_stamped_to_the_second_stay_single(tmp_path, receivers, gap):
    rng = np.random.default_rng(0)
    times = (rng.uniform(0, gap, (receivers, 1)) + rng.normal(gap, gap / 20, (receivers, 100)).cumsum(axis=1)).round()
    rows = [(time, "tag", f"node{node}", -60) for node in range(receivers) for time in times[node]]
    assert not read(tmp_path, as_text("time,device,receiver,rssi", rows), labeled=False).holds_scans


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4, 5), (0, 2, 4, 1, 3, 5)])
@pytest.mark.parametrize("header", ["x,y,note,bssid,rssi", "x,y,time,bssid,rssi"])
def test_several_scans_at_one_position_are_not_averaged(tmp_path, header, order):
    readings = [("a", -60), ("b", -70), ("a", -61), ("b", -71), ("a", -62), ("b", -72)]
    rows = [(x, 0, 60 * x if "time" in header else "", *readings[n]) for x in (1, 2) for n in order]
    assert read(tmp_path, as_text(header, rows)).content.rssi.tolist() == [[-60, -70], [-61, -71], [-62, -72]] * 2


def test_beside_a_gateway_an_address_is_the_device(tmp_path):
    rows = [(n / 7, f"gw{n % 3}", MACS[n % 2], -60) for n in range(60)]
    readings = read(tmp_path, as_text("time,gateway,mac,rssi", rows), labeled=False).content
    assert readings.receivers == ("gw0", "gw1", "gw2")
    assert set(readings.labels.device) == {"02000000000a", "02000000000b"}


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "%d/%m/%Y %H:%M:%S"),
        ("time", "%m/%d/%y %I:%M %p"),
        ("date", "%m-%d-%Y %H:%M:%S"),
        ("time", "%d.%m.%Y %H:%M"),
        ("time", "%d-%b-%Y %H:%M:%S"),
        ("time", "%a %b %d %H:%M:%S GMT+00:00 %Y"),
        ("time", '"%B %d, %Y %I:%M:%S %p"'),
        ("timestamp", "%Y%m%d%H%M%S"),
        ("timestamp", "%Y%m%d%H%M%S000"),
        ("timestamp", "%Y-%m-%d_%H-%M-%S"),
        ("timestamp", "%Y-%m-%d %H:%M:%S:000"),
        ("Date,Time", "%d/%m/%Y,%H:%M:%S"),
        ("Date,Time", "%Y-%m-%d,%H:%M"),
    ],
)
def test_local_dates_are_read_where_they_are_not_ambiguous(tmp_path, header, form):
    table = read(tmp_path, wide(f"{header},x,y,{APS}", lambda n, x, y, dbm: [moment(n).strftime(form), x, y, *dbm]))
    assert table.content.labels.time.tolist() == [START + 60 * row for row in range(42)]


def test_one_late_date_settles_the_order_of_all(tmp_path):
    rows = [("03/04/2026 10:00", -60)] * 5000 + [("03/14/2026 10:00", -61)]
    times = read(tmp_path, as_text("time,a", rows), labeled=False).content.labels.time
    assert times[[0, -1]].tolist() == [START - 10 * 86_400, START]


def test_floors_may_have_names_that_give_their_numbers(tmp_path):
    names = ["B1", "G", "1F", "F2", "3rd floor", "Level 4"]
    content = wide(f"x,y,floor,{APS}", lambda n, x, y, dbm: [x, y, names[n % 6], *dbm])
    assert read(tmp_path, content).content.labels.floor[:6].tolist() == [-1, 0, 1, 2, 3, 4]
