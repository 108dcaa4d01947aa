"""The topics and the discovery entries.

Home Assistant builds entity ids from the names here and recognises entities by `unique_id`. Users'
automations rest on both, so neither may change.
"""

import hashlib
import re
from typing import Any, Literal

from surefix._gateway.rooms import room_topic

Entity = Literal["Position", "Room"]
Entry = tuple[str, dict[str, Any]]  # a discovery topic, and its payload

BIRTH_TOPIC = "homeassistant/status"

# Since Home Assistant 2026.7, a zone counts every tracker whose last coordinates lie in it, until they are set to null.
# In some earlier releases, null coordinates would erase the state `not_home`. So the template gives an absent device
# null coordinates only if the tracker has the attribute `tracking_type`, which marks the newer releases.
_POSITION_TEMPLATE = (
    "{% if value == '{}' and 'tracking_type' in this.attributes %}"
    '{"latitude": null, "longitude": null}'
    "{% else %}{{ value }}{% endif %}"
)
# These templates accept an empty payload, which a room's topic gets when the room is deleted.
_OCCUPIED_TEMPLATE = "{{ 'OFF' if value in ('', '[]') else 'ON' }}"
_OCCUPANTS_TEMPLATE = """{"devices": {{ value or '[]' }} }"""

ENTITIES: tuple[Entity, ...] = ("Position", "Room")
_COMPONENTS: dict[Entity, str] = {"Position": "device_tracker", "Room": "sensor"}


def slug(name: str) -> str:
    """Return a name in letters, digits and `_`. The hash keeps apart names that differ only in other characters."""
    readable = re.sub("[^a-z0-9]+", "_", name.lower())[:40]
    digest = hashlib.sha256(name.encode()).hexdigest()[:8]
    return f"{readable}_{digest}"


class GatewayTopics:
    """Names the gateway's own topics, and describes its entities."""

    def __init__(self, prefix: str) -> None:
        self.node = slug(prefix)
        self.status = f"{prefix}/status"
        self.base = f"{prefix}/ha"
        self.drift = f"{self.base}/drift"
        self.drift_details = f"{self.drift}/details"
        self.ignored = f"{self.base}/ignored"
        self.ignored_details = f"{self.ignored}/details"
        self.rooms_memory = f"{self.base}/rooms"
        self._prefix = prefix
        self._name = f"Surefix gateway ({prefix})"

    def entries(self) -> list[Entry]:
        """Return the entries of the two sensors that show the gateway's health."""
        shared = {
            "availability_topic": self.status,
            "device": {"identifiers": [self.node], "name": self._name},
        }
        drift = {
            "name": "Drift",
            "unique_id": f"{self.node}_drift",
            "device_class": "problem",
            "state_topic": self.drift,
            "json_attributes_topic": self.drift_details,
        }
        ignored = {
            "name": "Ignored receivers",
            "unique_id": f"{self.node}_ignored",
            "icon": "mdi:access-point-off",
            "state_class": "measurement",
            "state_topic": self.ignored,
            "json_attributes_topic": self.ignored_details,
        }
        return [
            (f"homeassistant/binary_sensor/{self.node}/drift/config", drift | shared),
            (f"homeassistant/sensor/{self.node}/ignored/config", ignored | shared),
        ]

    def occupancy_entry(self, room: str) -> Entry:
        """Return the entry of a room's occupancy sensor. It is a device of its own, so that it can be given an area."""
        identifier = f"{self.node}_room_{slug(room)}"
        devices_topic = room_topic(self._prefix, room)
        payload = {
            "name": "Occupancy",
            "unique_id": f"{identifier}_occupancy",
            "device_class": "occupancy",
            "availability_topic": self.status,
            "state_topic": devices_topic,
            "value_template": _OCCUPIED_TEMPLATE,
            "json_attributes_topic": devices_topic,
            "json_attributes_template": _OCCUPANTS_TEMPLATE,
            "device": {"identifiers": [identifier], "name": f"Surefix {room}"},
        }
        return self.occupancy_entry_topic(slug(room)), payload

    def occupancy_entry_topic(self, room_slug: str) -> str:
        """Return the discovery topic of a room's occupancy sensor."""
        return f"homeassistant/binary_sensor/{self.node}/room_{room_slug}/config"


class DeviceTopics:
    """Names one device's topics, and describes its entities."""

    def __init__(self, gateway: GatewayTopics, device_slug: str) -> None:
        self.slug = device_slug
        self._gateway = gateway
        base = f"{gateway.base}/{device_slug}"
        self.available = f"{base}/available"
        self.state = f"{base}/state"
        self.position = f"{base}/position"
        self.room = f"{base}/room"
        self.room_details = f"{self.room}/details"
        self.memory = f"{base}/memory"

    def entry(self, entity: Entity, device: str) -> Entry:
        """Return the entry of one of the device's entities. `device` is its name."""
        identifier = f"{self._gateway.node}_{self.slug}"
        payload = {
            "name": entity,
            "unique_id": f"{identifier}_{entity.lower()}",
            "availability": [{"topic": self._gateway.status}, {"topic": self.available}],
            "availability_mode": "all",
            "device": {"identifiers": [identifier], "name": device},
        }
        if entity == "Position":
            payload["state_topic"] = self.state
            payload["json_attributes_topic"] = self.position
            payload["json_attributes_template"] = _POSITION_TEMPLATE
        else:
            payload["state_topic"] = self.room
            payload["json_attributes_topic"] = self.room_details
        return self._entry_topic(entity), payload

    def of_entity(self, entity: Entity) -> list[str]:
        """Return one entity's topics in the order of their deletion: its entry, and then its states."""
        states = [self.state, self.position] if entity == "Position" else [self.room, self.room_details]
        return [self._entry_topic(entity), *states]

    def in_order_of_withdrawal(self) -> list[str]:
        """Return all of the device's topics, in the order in which to delete them.

        `memory` and `available` come last, because a restarted gateway needs them to find a half-deleted device.
        """
        return [*self.of_entity("Position"), *self.of_entity("Room"), self.memory, self.available]

    def _entry_topic(self, entity: Entity) -> str:
        return f"homeassistant/{_COMPONENTS[entity]}/{self._gateway.node}/{self.slug}/config"
