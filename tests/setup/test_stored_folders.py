"""Set-up folders that were stored by a release open whole."""

import json
import shutil

import pytest

from support import ROOT, eventually
from surefix._geometry import Site
from surefix_calibrator._setup.journal import VERSION
from surveyor import plan_picture

JOURNALS = {1: ROOT / "tests/fixtures/format-2/setup.json", 2: ROOT / "tests/fixtures/format-3/setup.json"}


def store(folder, journal):
    folder.mkdir()
    (folder / "setup.json").write_text(json.dumps(journal))
    for floor in journal["floors"]:
        if floor["picture"]:
            (folder / floor["picture"]["file"]).write_bytes(plan_picture())


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_an_edit_keeps_all_that_a_journal_held(no_export, open_api, tmp_path, version):
    stored = json.loads(JOURNALS[version].read_text())
    assert stored["version"] == version
    store(tmp_path / "home", stored)
    open_api().edit("set_averaging", seconds=3)

    saved = json.loads((tmp_path / "home/setup.json").read_text())
    changed = {"version": VERSION, "averaging": 3, "edit_keys": saved["edit_keys"]}
    expected = stored | changed
    for key in ("marks", "floors"):  # their entries have gained fields
        expected[key] = [new | old for new, old in zip(saved[key], stored[key], strict=True)]
    assert {key: saved[key] for key in stored} == expected


def test_a_released_folder_goes_live_on_its_own_bundle(open_api, tmp_path):
    folder = tmp_path / "home"
    store(folder, json.loads(JOURNALS[1].read_text()))
    bundle = shutil.copy(JOURNALS[1].with_name("site.surefix"), folder)
    content = (folder / "site.surefix").read_bytes()
    api = open_api()

    def is_certified():
        api.home.wait(1)
        return [device["certified"] for device in api.state()["live"]["devices"]] == [True]

    eventually(is_certified)
    assert api.state()["calibration"]["running"] is None
    assert (folder / bundle).read_bytes() == content
    assert len(Site(folder / "site.toml").rooms) == 6


def test_a_few_rooms_in_a_released_folder_still_do_not_bound_its_floor(no_export, open_api, tmp_path):
    stored = json.loads(JOURNALS[1].read_text())
    del stored["floors"][0]["rooms"][1:]
    store(tmp_path / "home", stored)
    (floor,) = open_api().state()["survey"]["floors"]
    assert (floor["rooms_only"], floor["square_metres"]) == (False, 123)
