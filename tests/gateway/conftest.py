import pytest

from house import WORKSHOP, House, write_georeferenced


@pytest.fixture
def make_house(bundle, site, tmp_path):
    site_file = write_georeferenced(tmp_path / "site.toml")
    return lambda **config: House(bundle, site_file, site, **config)


@pytest.fixture
def house(make_house):
    """With one allowed tag, which lies in the workshop."""
    house = make_house(allow=("tag",))
    house.stay(WORKSHOP, 5)
    return house
