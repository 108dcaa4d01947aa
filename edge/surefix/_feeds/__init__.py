"""From the messages of Surefix and other systems to the scans and readings of tracked devices, and from a recording
back to messages.
"""

from surefix._feeds.clocks import ReceiverClocks
from surefix._feeds.config import FeedConfig, ReferenceTag
from surefix._feeds.formats import FEEDS
from surefix._feeds.intake import Intake
from surefix._feeds.messages import Junk, Reading, Scan
from surefix._feeds.replay import publish_recording, recorded_messages, send_paced

__all__ = [
    "FEEDS",
    "FeedConfig",
    "Intake",
    "Junk",
    "Reading",
    "ReceiverClocks",
    "ReferenceTag",
    "Scan",
    "publish_recording",
    "recorded_messages",
    "send_paced",
]
