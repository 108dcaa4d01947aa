"""One file for each message format, and the registry of other systems' formats.

To add a system, write a file with a `FEED` and enter it below. Flags, the config and the hints all read this list.
"""

from surefix._feeds.formats import espresense, find, home_assistant, minew, openmqttgateway, raddec, ruuvi
from surefix._feeds.formats.feed import Feed


def known_feeds(prefix: str) -> dict[str, Feed]:
    """Return the formats that `--feed` can name, for a gateway with this topic prefix."""
    return {
        "home-assistant": home_assistant.relay_feed(prefix),
        "espresense": espresense.FEED,
        "openmqttgateway": openmqttgateway.FEED,
        "raddec": raddec.FEED,
        "find3": find.FEED,
        "ruuvi": ruuvi.FEED,
        "minew": minew.FEED,
    }


FEEDS = tuple(known_feeds("surefix"))
