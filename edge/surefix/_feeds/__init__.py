"""Turns the MQTT messages of Surefix and other systems into the scans and readings of tracked devices."""

from surefix._feeds.clocks import ReceiverClocks
from surefix._feeds.config import FeedConfig, ReferenceTag
from surefix._feeds.formats import FEEDS
from surefix._feeds.intake import Intake
from surefix._feeds.messages import Junk, Reading, Scan
from surefix._feeds.rx_adj import ESPRESENSE_MEAN

__all__ = [
    "ESPRESENSE_MEAN",
    "FEEDS",
    "FeedConfig",
    "Intake",
    "Junk",
    "Reading",
    "ReceiverClocks",
    "ReferenceTag",
    "Scan",
]
