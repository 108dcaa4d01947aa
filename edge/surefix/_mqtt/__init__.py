"""One connection to a broker, and the settings that it needs."""

from surefix._mqtt.backoff import Backoff
from surefix._mqtt.config import BrokerConfig
from surefix._mqtt.connection import CONNECTION_LOST, Connection
from surefix._mqtt.messages import MAX_PAYLOAD, Outgoing

__all__ = ["CONNECTION_LOST", "MAX_PAYLOAD", "Backoff", "BrokerConfig", "Connection", "Outgoing"]
