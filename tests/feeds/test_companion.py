"""Importing ESPresense-companion's config.yaml."""

import shlex

import pytest

from surefix import Locator
from surefix._base import InputError
from surefix._cli.main import main
from surefix._geometry import Georeference, Receiver, Site
from surefix_calibrator._companion import read_companion

HOUSE = """
mqtt: {host: 127.0.0.1, password: hunter2}
gps: {latitude: 48.5, longitude: -2.25, elevation: 5, rotation: 75}
floors:
  - name: Attic
    bounds: [[0, 0, 2.8], [6, 4, 5]]
    rooms:
      - {name: Bath, points: [[0, 0], [6, 0], [6, 4], [0, 4], [0, 0]]}
  - {name: Outside, bounds: [[-9, -9, -9], [20, 20, 20]]}
  - name: Street Level
    bounds: [[0, 0, 0], [6, 4, 2.8]]
    rooms:
      - {name: 101, points: [[0, 0], [3, 0], [3, 4], [.5, 4]]}
      - {name: Bath, points: [[3, 0], [6, 0], [6, 4], [3, 4]]}
      - name: Unfinished
        points:
nodes:
  - {name: Front Door, point: [1, 0.5, 1], floors: [street_level, attic, outside]}
  - {name: Stairs, id: esp-7, point: [3, 2, 3.1], floors: [street_level, attic]}
  - {name: Eaves, point: [5, 3, 4]}
  - {name: Car, point: [-4, 0, 1], stationary: False}
  - {name: Spare, point: [2, 2, 1], enabled: no}
"""


def test_the_command_writes_a_site_file_that_opens(tmp_path, capsys):
    source, output = tmp_path / "config.yaml", tmp_path / "site.toml"
    source.write_text(HOUSE)
    assert main(["import", str(source), "-o", str(output)]) == 0
    site = Site(output)
    assert site.georeference == Georeference(48.5, -2.25, 75)
    assert [(room.name, room.floor, len(room.polygon)) for room in site.rooms] == [
        ("101", 0, 4),
        ("Bath (Street Level)", 0, 4),
        ("Bath (Attic)", 1, 4),
    ]
    assert site.receivers == [Receiver("front_door", 1, 0.5, 0), Receiver("esp-7", 3, 2, 1), Receiver("eaves", 5, 3, 1)]
    said = capsys.readouterr().out
    assert all(f"{name!r} is left out" in said for name in ("Outside", "Unfinished", "Car", "Spare"))
    assert "hunter2" not in said + output.read_text()

    output.write_text("# mine")
    assert main(["import", str(source), "-o", str(output)]) != 0
    assert output.read_text() == "# mine"


def test_the_command_that_it_suggests_gives_a_dot(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config.yaml").write_text(HOUSE)
    assert main(["import", "config.yaml", "-o", "my site.toml"]) == 0
    _, suggested = capsys.readouterr().out.split("run: surefix ")
    assert main(shlex.split(suggested)) == 0
    fix = Locator.load("site.surefix", site="my site.toml").locate({"front_door": -45, "esp-7": -75, "eaves": -82})
    assert (fix.room, fix.certified) == ("101", False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_was_saved_on_windows_gives_the_same_site(encoding):
    saved = HOUSE.replace("\n", "\r\n").encode(encoding)
    assert read_companion(saved, "file") == read_companion(HOUSE.encode(), "file")


def test_a_site_with_one_floor_names_none():
    text = (
        "floors: [{name: Flat, rooms: [{id: den, points: [[0, 0], [2, 0], [2, 3]]}]}]\nnodes: [{id: a, point: [4, 1]}]"
    )
    imported = read_companion(text.encode(), "file")
    assert [part.floor for part in (*imported.site.rooms, *imported.site.receivers)] == [None, None]
    assert imported.bounds == {0: (0, 4, 0, 3)}
    assert imported.site.georeference is None


ALIASES = "a: &a [1, 1]\n" + "".join(f"{b}: &{b} [{f'*{a}, ' * 20}]\n" for a, b in zip("abcde", "bcdef", strict=True))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mqtt:\n  password: 'hunter2\n", "line 3: is not valid YAML"),
        ("mqtt: {password: *hunter2}", "line 1: is not valid YAML"),
        ("hunter2", "is not ESPresense-companion's"),
        ("mqtt: {password: hunter2}", "has no rooms"),
        ("nodes: [{name: a, point: [1, hunter2, 0]}]", r"nodes\[0\].point\[1\]"),
        ("nodes: [{name: a, point: [1, nan, 0]}]", r"nodes\[0\].point\[1\]"),
        ("password: hunter2\xff", "UTF-8"),
        ("nodes: &n [*n]", "not valid YAML|too deeply"),
        (ALIASES + "nodes: *f", "over 100,000 values"),
        ("#" * 300_000, "larger than"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_explained_and_never_quoted(text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read_companion(text.encode("latin-1"), "config.yaml")
    assert "hunter2" not in str(caught.value)
    assert caught.value.__cause__ is None
