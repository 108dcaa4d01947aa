"""The whole journey, as benchmarks/first_site.py measures it."""

from first_site import first_site
from surefix._gateway.config import load_config
from surefix._geometry import Site
from surefix_calibrator._simulation import HOME


def test_a_quarter_of_an_hour_from_an_empty_folder_to_certified_fixes(page, quick_broker, tmp_path):
    folder = tmp_path / "home"
    widths = []

    def look(_):
        widths.append(page.evaluate("document.documentElement.scrollWidth"))

    minutes, walking, still = first_site(page, folder, quick_broker.url, "packets", seed=0, look=look)

    # The calibration's time is this machine's, so it gets a minute here and is measured in the benchmark.
    assert sum(minutes.values()) - minutes["calibrate"] + 1 <= 15
    assert walking.fixes > 400
    assert min(walking.covered, still.covered) >= 0.9
    assert walking.radius < 4.5, "a circle that wide covers over half of the home"
    assert max(widths) <= 390
    assert {url.split("/")[2] for url in page.requested if not url.startswith("data:")} == {page.url.split("/")[2]}
    config = load_config(folder / "surefix.toml")
    assert (config.bundle, config.broker) == (str(folder / "site.surefix"), quick_broker.url)
    assert [room.name for room in Site(folder / "site.toml").rooms] == list(HOME.rooms)
