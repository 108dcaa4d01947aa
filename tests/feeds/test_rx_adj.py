"""ESPresense's `rxAdj` may be retuned at any time, and no level changes for that: live, in a survey or in a bundle."""

import json
import shutil
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from support import ROOT, Bench, eventually, heard, surefix
from surefix._bundle import read_bundle
from surefix._feeds import FeedConfig, Intake
from surefix_calibrator._simulation import RECEIVERS
from surefix_calibrator._survey import Listener, ReadingLog, Row, Spot, SurveyFile, labeled_csv
from surefix_calibrator._tables import TableOptions, read_table

FIXTURE = ROOT / "tests/fixtures/format-3/survey-rx-adj.csv"


def report(node, level, rx_adj):
    fields = {"id": "keys", "rssi": level} if rx_adj is None else {"id": "keys", "rssi": level, "rxAdj": rx_adj}
    return f"espresense/devices/keys/{node}", json.dumps(fields).encode()


def test_a_retune_changes_no_level_even_while_the_mean_holds_both_values():
    intake = Intake(FeedConfig(feeds=("espresense",)))
    packet_times = np.arange(0, 200, 0.1)
    rx_adj = np.select([packet_times < 52, packet_times < 121], [20, 10], 26)
    levels = []
    for now in range(20, 200, 5):
        in_mean = (now - 15 < packet_times) & (packet_times <= now)
        message = report("hall", float(np.mean(-60 - rx_adj[in_mean])), int(rx_adj[in_mean][-1]))
        levels.append(intake.parse(*message, now)[0].rssi)
    # The time of a change is known to half a report's period, which is a sixth of the mean's span.
    assert levels == pytest.approx([-80] * len(levels), abs=16 / 6)
    assert levels[:7] + levels[10:20] + levels[-10:] == [-80] * 27


@pytest.mark.parametrize("rx_adj", [None, "20", 1e300])
def test_a_level_with_no_usable_setting_stays_as_it_is(rx_adj):
    intake = Intake(FeedConfig(feeds=("espresense",)))
    assert [intake.parse(*report("hall", -60, value), 0)[0].rssi for value in (rx_adj, 0)] == [-60, -60]


def position(bundle, scan, rx_adj):
    """The fix for a scan that was surveyed at 20, from nodes that are set to these values."""
    bench = Bench(bundle, feeds=("espresense",))
    for node, level in scan.items():
        bench.send(*report(node, round(level + 20 - rx_adj[node], 2), rx_adj[node]))
    (fix,) = bench.run(5)
    return fix["x"], fix["y"]


def test_a_bundle_keeps_its_surveys_setting_and_an_older_one_takes_levels_as_they_come(bundle, site):
    scan = {node: round(level) for node, level in heard(site.scans(site.places(1))[0]).items()}
    surveyed = dict.fromkeys(RECEIVERS, 20)
    retuned = {node: 10 + 7 * (number % 3) for number, node in enumerate(RECEIVERS)}
    plain = Bench(bundle)
    for node, level in scan.items():
        plain.send(f"surefix/readings/{node}", {"device": "keys", "rssi": level})
    (expected,) = [(fix["x"], fix["y"]) for fix in plain.run(5)]
    assert position(bundle, scan, surveyed) == expected != position(bundle, scan, retuned)

    habits = msgspec.structs.replace(bundle.settings.table_habits, rx_adj=tuple(surveyed.items()))
    recorded = replace(bundle, settings=msgspec.structs.replace(bundle.settings, table_habits=habits))
    assert position(recorded, scan, surveyed) == expected == position(recorded, scan, retuned)


def test_a_recording_notes_the_setting_and_an_older_one_is_resumed_without(broker, client, tmp_path, stack):
    listener = Listener(FeedConfig(broker=broker.url, feeds=("espresense",)))
    listener.connect()
    stack.callback(listener.connection.close)
    client.publish(*report("hall", -80, 20))
    rows = eventually(lambda: listener.listen(0.1))
    SurveyFile(tmp_path / "new.csv", labeled=False).append(rows)
    kept = ReadingLog(row for row, _ in SurveyFile(tmp_path / "new.csv", labeled=False).records()).row(0)
    assert labeled_csv([(kept, Spot(1, 2, None, "door"))]).endswith(b",keys,hall,-80.0,,1,2,,door,20.0\n")

    (tmp_path / "old.csv").write_text("time,device,receiver,rssi,scan\n1797724800,keys,hall,-79,\n")
    SurveyFile(tmp_path / "old.csv", labeled=False).append(rows)
    table = read_table(tmp_path / "old.csv", TableOptions(keep_readings=True), labeled=False)
    assert (sorted(table.content.rssi), table.habits.rx_adj) == ([-80, -79], ())


def test_a_stored_survey_opens_under_its_first_setting_or_under_the_bundles(tmp_path):
    copy = shutil.copy(FIXTURE, tmp_path / "survey.csv")
    assert [row.rx_adj for row, _ in SurveyFile(copy, labeled=True).records()] == [20, None, 13]
    table = read_table(FIXTURE, TableOptions(keep_readings=True), labeled=False)
    assert (table.content.rssi.tolist(), table.habits.rx_adj) == ([-81.5, -70, -81.5], (("hall", 20),))
    habits = msgspec.structs.replace(table.habits, rx_adj=(("hall", 0.0),))
    later = read_table(FIXTURE, TableOptions(keep_readings=True, habits=habits), labeled=False)
    assert later.content.rssi.tolist() == [-61.5, -70, -61.5]


def test_export_joins_surveys_that_were_recorded_under_different_settings(site, tmp_path):
    places = site.places(90).tolist()
    scans = site.scans(np.array(places)).round()

    def export(name, settings):
        paths = [tmp_path / f"{name}-{half}.csv" for half in range(2)]
        for half, rx_adj in enumerate(settings):
            records = [
                (Row(100.0 * spot, "keys", node, level + 20 - rx_adj, f"s{spot}", "", rx_adj), Spot(x, y, None, ""))
                for spot, (x, y) in enumerate(places)
                for node, level in heard(scans[spot]).items()
                if spot % 2 == half
            ]
            paths[half].write_bytes(labeled_csv(records))
        surefix("export", *paths, "-o", tmp_path / name, "--model", "knn", "--method", "rcps")
        return read_bundle(tmp_path / name)

    steady, retuned = export("steady", (20, 20)), export("retuned", (20, 8))
    assert dict(retuned.settings.table_habits.rx_adj) == dict.fromkeys(RECEIVERS, 20)
    assert retuned.certificate.mean_radius == steady.certificate.mean_radius
