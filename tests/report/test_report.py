"""The calibration report: its numbers, worked out afresh, and its look on a phone."""

import io
import re

import numpy as np
import pytest
from PIL import Image

from surefix import Locator
from surefix._bundle import write_bundle
from surefix._certify import SurveySize
from surefix._geometry import Frame, Plan, Site
from surefix.risk import labels_needed
from surefix_calibrator._simulation import HOME, SimulatedSite, write_site_file, write_wide
from surefix_calibrator._tables import TableOptions, read_table
from surefix_export._pipeline import Recipe, build
from surefix_export._report import report_page
from surefix_export._report.figures import FloorView, error_map
from surefix_export._report.next_spots import next_spots
from surefix_export._report.spot_errors import SpotErrors

METRES = Frame("local", (0, 0), (1, 1))
SIZE = SurveySize(method="rcps")
SCANS_PER_SPOT = 4
SHED = "<b>$\\\\shed$</b>"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A home surveyed at 30 spots, none of them in the study. Gives the folder, the spots and the export."""
    folder = tmp_path_factory.mktemp("report")
    site = SimulatedSite(2, HOME)
    grid = np.array([(x, y) for x in np.arange(0.8, 12, 1.7) for y in np.arange(0.8, 9, 1.8)]).round(1)
    spots = grid[(grid[:, 0] < 8) | (grid[:, 1] > 4)][:30]
    places = spots.repeat(SCANS_PER_SPOT, axis=0)
    write_wide(folder / "survey.csv", site.scans(places), places, site.receivers)
    export = build([read_table(folder / "survey.csv", TableOptions(), labeled=True)], Recipe(SIZE, model="knn"))
    write_bundle(export.bundle, folder / "site.surefix")
    write_site_file(folder / "site.toml", HOME)
    with (folder / "site.toml").open("a") as file:
        file.write(f'[[rooms]]\nname = "{SHED}"\npolygon = [[1, 1], [5, 2], [5, 1], [1, 2]]\n')
    return folder, spots, export


def room_at(site, place):
    return site.rooms_at(*place, None, 0.0, METRES)[0]


def rows_of(page, section):
    return [row.locator("td").all_inner_texts() for row in page.locator(f"#{section} tbody tr").all()]


def test_the_report_gives_true_numbers_and_fits_a_phone(home, page):
    folder, spots, export = home
    (folder / "report.html").write_text(report_page(export, SIZE, Site(folder / "site.toml")))
    page.set_viewport_size({"width": 390, "height": 844})
    page.goto((folder / "report.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3
    assert [url for url in page.requested if not url.startswith("data:")] == [page.url]
    assert export.bundle.certificate.id in page.inner_text("body")
    assert "</b>' crosses itself" in page.inner_text("#map .caution")
    assert "Study" in page.inner_text("body > .caution")
    opening = page.inner_text(".calm")
    assert f"{export.bundle.certificate.mean_radius:.2f} m" in opening
    assert "rcps" not in opening

    locator = Locator.load(folder / "site.surefix")
    scans = export.held_out.scans
    errors = {}
    for levels, place in zip(scans.rssi, scans.labels.position, strict=True):
        heard = {name: float(level) for name, level in zip(scans.receivers, levels, strict=True) if level < 0}
        fix = locator.locate(heard)
        errors.setdefault(tuple(place), []).append((np.hypot(fix.x - place[0], fix.y - place[1]), fix.radius))
    by_spot = [np.array(pairs).T for pairs in errors.values()]
    mean_error = np.mean([error.mean() for error, _ in by_spot])
    coverage = np.mean([(error <= radius).mean() for error, radius in by_spot])
    mean_radius = np.mean([radius.mean() for _, radius in by_spot])
    assert rows_of(page, "floors") == [["all", "22", f"{mean_error:.2f} m", f"{coverage:.0%}"]]

    rooms = {name: figures for name, *figures in rows_of(page, "rooms")}
    assert rooms["Study"] == ["0", "0", "not known", "not known"]
    site = Site(folder / "site.toml")
    for room in site.rooms[:2]:
        here = [pairs for place, pairs in zip(errors, by_spot, strict=True) if room_at(site, place) == room.name]
        radius = np.mean([radius.mean() for _, radius in here])
        share = np.mean([(error <= radius).mean() for error, radius in here])
        assert rooms[room.name][1:] == [str(len(here)), f"{radius:.2f} m", f"{share:.0%}"]
    assert sum(int(trained) + int(held_out) for trained, held_out, *_ in rooms.values()) == 30

    radii = {method: radius for method, _, radius in rows_of(page, "methods")}
    assert float(radii["rcps (this bundle)"].removesuffix(" m")) == pytest.approx(mean_radius, abs=0.01)
    needed = labels_needed("rcps-wsr", 0.1, 0.1, 5)
    assert radii["rcps-wsr"] == f"none: it needs {needed} held-out spots, and 22 of the 30 are held out"

    proposals = rows_of(page, "next")
    assert proposals[0][1].endswith("(Study)")
    for _, place, gap, _ in proposals:
        point = [float(number) for number in re.findall(r"[\d.]+", place)[:2]]
        true_gap = np.linalg.norm(spots - point, axis=1).min()
        assert true_gap == pytest.approx(float(gap.removesuffix(" m")), abs=0.13)
        assert true_gap > 0.65


def proposals_for(points):
    measured = SpotErrors(points, np.zeros(len(points)), np.ones(len(points)))
    return next_spots(np.column_stack([points, measured.floor]), measured, [], METRES, has_floors=False)


def test_no_place_is_proposed_between_two_buildings_or_in_a_full_survey():
    building = np.array([(x, y) for x in range(0, 12, 3) for y in range(0, 12, 3)], dtype=float)
    proposed = proposals_for(np.concatenate([building, building + np.array([100, 0])]))
    assert len(proposed) == 5
    assert all(place.x % 100 <= 9 for place in proposed)
    assert proposals_for(building / 6) == []
    assert proposals_for(building[:1]) == []


def centre_of(pixels, colour):
    rows, columns = np.nonzero(np.abs(pixels - colour).max(axis=2) < 12)
    return np.median(columns), np.median(rows)


@pytest.mark.parametrize(
    ("x_axis", "y_axis", "under_the_mark"),
    [("right", "up", (7, 6)), ("left", "down", (-5, -2)), ("down", "right", (-3, 8)), ("up", "left", (5, -4))],
)
def test_a_spot_is_drawn_on_its_own_pixel_of_the_plan(x_axis, y_axis, under_the_mark):
    plan_image = Image.new("RGB", (120, 80), "white")
    plan_image.paste("red", (70, 10, 90, 30))  # centred 60 pixels right of the origin's, and 40 above it
    turned = plan_image.rotate(90, expand=True)
    exif = Image.Exif()
    exif[0x0112] = 6  # as a phone says "turn me back"
    photo = io.BytesIO()
    turned.save(photo, "JPEG", exif=exif, quality=95)
    plan = Plan("plan.jpg", 0.1, origin_pixel=(20, 60), origin=(1, 2), x_axis=x_axis, y_axis=y_axis)
    spot = SpotErrors(np.array([under_the_mark], dtype=float), np.zeros(1), np.ones(1))
    picture = error_map(FloorView(spot, spot, {}, [], plan, photo.getvalue()), METRES, largest_error=1)
    pixels = np.array(Image.open(io.BytesIO(picture)).convert("RGB"), dtype=int)
    above_the_colour_bar = pixels[: int(0.75 * len(pixels))]
    mark = centre_of(above_the_colour_bar, (255, 127, 127))
    assert centre_of(above_the_colour_bar, (68, 1, 84)) == pytest.approx(mark, abs=4)
    assert mark[0] > pixels.shape[1] / 2
