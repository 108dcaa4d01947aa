"""One connection to a broker, and the settings that it needs."""

from surefix._mqtt.config import BrokerConfig
from surefix._mqtt.connection import Connection
from surefix._mqtt.messages import MAX_PAYLOAD, Outgoing

__all__ = ["MAX_PAYLOAD", "BrokerConfig", "Connection", "Outgoing"]
