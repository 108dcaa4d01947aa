"""Which scans the promise covers, which threshold they get, and whose clock they are judged by."""

import json
from dataclasses import fields, replace

import msgspec
import numpy as np
import pytest

from support import Bench, heard
from surefix import Fix
from surefix._gateway.core import inbox
from surefix._geometry import Site
from surefix._locate import FixRecord
from surefix._signals import LOST_READINGS


def send_readings(bench, row, receivers=slice(None)):
    for receiver, rssi in list(heard(row).items())[receivers]:
        bench.send(f"surefix/readings/{receiver}", {"device": "tag", "rssi": rssi})


def overflow(bench):
    for number in range(inbox.MAX_MESSAGES):
        bench.send("surefix/readings/ap01", b"{}" if number else {"device": "tag", "rssi": -60})


@pytest.mark.parametrize(
    ("trouble", "reason"),
    [(lambda bench: None, None), (overflow, LOST_READINGS), (lambda bench: bench.gateway.connected(), LOST_READINGS)],
    ids=["nothing", "shedding", "a reconnection"],
)
def test_a_window_that_may_have_lost_readings_is_not_certified(bundle, site, monkeypatch, trouble, reason):
    monkeypatch.setattr(inbox, "MAX_MESSAGES", 50)
    row = site.scans(np.array([[15.0, 9.0]]))[0]
    bench = Bench(bundle)
    send_readings(bench, row, slice(6))
    bench.run()
    trouble(bench)
    send_readings(bench, row, slice(6, None))
    assert [fix["reason"] for fix in bench.run(1)] == [reason]
    send_readings(bench, row)
    assert [fix["certified"] for fix in bench.run(1)] == [True]


def test_workers_that_take_turns_at_whole_scans_never_use_a_tracked_threshold(bundle, site):
    single = bundle.certificate.lambda_hat
    certificate = msgspec.structs.replace(bundle.certificate, lambda_still=single / 2, lambda_moving=single / 2)
    tracked = replace(bundle, settings=msgspec.structs.replace(bundle.settings, tracked="scans"))
    tracked = tracked.certified_by(certificate)
    rows = site.scans(np.full((8, 2), 9.0))

    def radii(bundle, **config):
        bench = Bench(bundle, **config)
        return [fix["radius"] for row in rows for fix in bench.scan("tag", row) or bench.run(2)]

    assert radii(tracked, share="workers") == radii(bundle) != radii(tracked)


def test_home_assistant_is_told_what_is_ignored_and_why(bundle):
    bench = Bench(bundle, home_assistant=True, feeds=("espresense",))
    bench.send("espresense/rooms/ap04/status", b"offline")
    bench.gateway.pipeline.judge.check(bench.now)
    bench.run(1)
    assert bench.on("surefix/ha/ignored")[-1] == b"1"
    details = json.loads(bench.on("surefix/ha/ignored/details")[-1])
    assert details == {"receivers": {"ap04": "its feed says that it is offline"}, "widening": 1}


def test_a_payload_has_the_fields_of_a_fix_that_apply_to_its_site(bundle, site, tmp_path):
    names = [field.name for field in fields(Fix)]
    assert list(FixRecord.__struct_fields__) == names
    (tmp_path / "site.toml").write_text('rooms = [{name = "Shed", polygon = [[90, 0], [99, 0], [99, 9]]}]')

    def payload(site_file):
        bench = Bench(bundle, site_file)
        bench.scan("tag", site.scans(site.places(1))[0])
        return bench.run()[0]

    always = names[: names.index("latitude")]
    assert list(payload(None)) == always
    among_rooms = payload(Site(tmp_path / "site.toml"))
    assert list(among_rooms) == [*always, "room", "rooms", "certified_rooms"]
    assert (among_rooms["room"], among_rooms["rooms"]) == (None, [])
