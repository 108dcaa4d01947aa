"""Who is in which room, and the MQTT messages that say so. Nothing here does I/O or reads a clock."""

from surefix._gateway.rooms.messages import RoomMessages, room_topic
from surefix._gateway.rooms.occupancy import Move, Occupancy, Stay, is_certain

__all__ = ["Move", "Occupancy", "RoomMessages", "Stay", "is_certain", "room_topic"]
