import pandas as pd
import pytest

from surefix import Locator


@pytest.fixture(scope="session")
def locator(bundle_path):
    return Locator.load(bundle_path)


@pytest.fixture
def fresh(site):
    """Signals and positions of 200 new spots."""
    places = site.places(200)
    return pd.DataFrame(site.scans(places), columns=site.receivers), places
