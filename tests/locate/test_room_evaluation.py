"""`evaluate`, room by room."""

import json

import numpy as np
import pytest

from support import json_lines, surefix
from surefix_calibrator._simulation import write_wide

ROOMS = """
rooms = [
  {name = "West", polygon = [[-1, -1], [12.05, -1], [12.05, 19], [-1, 19]]},
  {name = "East", polygon = [[12.05, -1], [24.05, -1], [24.05, 19], [12.05, 19]]},
  {name = "Shed", polygon = [[50, 0], [60, 0], [60, 9]]},
]
"""


def test_each_room_gets_its_own_figures_and_one_without_labels_is_named(bundle_path, site, tmp_path):
    places = site.places(40).round(1).repeat(2, axis=0)
    write_wide(tmp_path / "check.csv", site.scans(places), places, site.receivers)
    (tmp_path / "site.toml").write_text(ROOMS)
    arguments = (bundle_path, tmp_path / "check.csv", "--site", tmp_path / "site.toml")
    result = json.loads(surefix("evaluate", *arguments, "--json"))
    fixes = json_lines(surefix("locate", *arguments))

    truth = ["West" if x < 12.05 else "East" if x < 24.05 else None for x, _ in places]
    for room in ("West", "East", None):
        here = [(fix, place) for fix, place, true in zip(fixes, places, truth, strict=True) if true == room]
        figures = result["by_room"][room or ""]
        assert (figures["scans"], figures["spots"]) == (len(here), len(here) / 2)
        covered = [np.hypot(fix["x"] - x, fix["y"] - y) <= fix["radius"] for fix, (x, y) in here]
        assert figures["coverage"] == pytest.approx(np.mean(covered))
        assert figures["mean_radius"] == pytest.approx(np.mean([fix["radius"] for fix, _ in here]))
        assert figures["room_hit_rate"] == pytest.approx(np.mean([fix["room"] == room for fix, _ in here]))
    assert (result["by_room"]["Shed"]["scans"], result["by_room"]["Shed"]["coverage"]) == (0, None)
    assert "Shed: no labels" in surefix("evaluate", *arguments)
