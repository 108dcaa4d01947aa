"""A gateway with a stand-in for Home Assistant, which shows what the real one would after each message."""

import json
from collections import defaultdict

import numpy as np
from paho.mqtt.client import topic_matches_sub

from support import Bench
from surefix._gateway.home_assistant.discovery import slug
from surefix._geometry import Site
from surefix_calibrator._simulation import write_site_file

WORKSHOP = (5, 3)
LAB = (25, 15)
BASE = "surefix/ha/tag_2a1073a6"
NODE = slug("surefix")


class House:
    """A gateway's core, a broker that retains, and Home Assistant's rules for turning messages into states."""

    def __init__(self, bundle, site_file, radio, **config):
        self.retained = {}
        self.sent = []
        self.history = defaultdict(list)  # each entity's states, by device and entity name
        self.radio = radio
        self._trackers = {}  # by discovery topic: what the last message on either of its topics implies
        self._start = lambda: Bench(bundle, Site(site_file), home_assistant=True, **config)
        self.start_gateway()

    def start_gateway(self):
        self.bench = self._start()
        self.gateway = self.bench.gateway
        self._deliver_retained()
        self.run(1)

    def kill_gateway(self):
        self.publish(*self.gateway.last_will)

    def reconnect(self):
        self.gateway.connected()
        self._deliver_retained()
        self.run(1)

    def _deliver_retained(self):
        for topic, payload in self.retained.items():
            if self._is_subscribed(topic):
                self.bench.send(topic, payload, retained=True)

    def _is_subscribed(self, topic):
        return any(topic_matches_sub(wanted, topic) for wanted in self.gateway.subscriptions)

    def run(self, seconds):
        """Lets time pass in two steps, so that the gateway hears its own messages between them."""
        fixes = []
        for _ in range(2):
            fixes += self.bench.run(seconds / 2)
            for topic, payload, retained in self.bench.sent:
                self.publish(topic, payload, retained)
                if "/positions/" not in topic and self._is_subscribed(topic):
                    self.bench.send(topic, payload)
            self.bench.sent.clear()
        return fixes

    def stay(self, place, seconds, devices=("tag",), hearing=slice(None)):
        """One scan a second from each device, by the receivers that are `hearing`."""
        fixes = []
        for row in self.radio.scans(np.tile(np.array(place, float), (seconds, 1))):
            scan = np.full_like(row, np.nan)
            scan[hearing] = row[hearing]
            for device in devices:
                self.bench.scan(device, scan)
            fixes += self.run(1)
        return fixes

    def stay_thinly_heard(self, seconds):
        fixes = self.stay(WORKSHOP, seconds, hearing=slice(2))
        assert not any(fix["certified"] for fix in fixes)

    def publish(self, topic, payload, retained=True):
        self.sent.append((topic, payload))
        if not retained:
            return
        self.retained[topic] = payload
        if not payload:
            del self.retained[topic]
        for entry_topic, entry in self.entries().items():
            if entry["name"] == "Position":
                self._update_tracker(entry_topic, entry, topic)
            states = self.history[entry["device"]["name"], entry["name"]]
            state = self._state(entry_topic, entry)
            if states[-1:] != [state] and (states or state != "unavailable"):
                states.append(state)

    def _update_tracker(self, entry_topic, entry, topic):
        located = b"latitude" in self.retained.get(entry["json_attributes_topic"], b"")
        named = self.retained.get(entry.get("state_topic"), b"None").decode()
        if topic == entry["json_attributes_topic"] and located:
            self._trackers[entry_topic] = "home"
        elif topic in (entry_topic, entry.get("state_topic")):
            self._trackers[entry_topic] = "home" if named == "None" and located else named

    def _state(self, entry_topic, entry):
        conditions = entry.get("availability") or [{"topic": entry["availability_topic"]}]
        if any(self.retained.get(condition["topic"]) != b"online" for condition in conditions):
            return "unavailable"
        state = self._trackers.get(entry_topic) or self.retained.get(entry["state_topic"], b"None").decode()
        if entry["name"] == "Occupancy":
            return "off" if state in ("None", "[]") else "on"
        return "unknown" if state == "None" else state

    def entries(self):
        return {topic: json.loads(payload) for topic, payload in self.retained.items() if topic.endswith("/config")}

    def devices(self):
        return {entry["device"]["name"] for entry in self.entries().values() if entry["name"] == "Room"}

    def on(self, topic):
        return [payload for sent_to, payload in self.sent if sent_to == topic]

    @property
    def tracker(self):
        return self.history["tag", "Position"]

    @property
    def room(self):
        return self.history["tag", "Room"]


def write_georeferenced(path, *building):
    write_site_file(path, *building)
    path.write_text(path.read_text() + "[georeference]\nlatitude = 60\nlongitude = 10\n")
    return path


def topics_of(house, device):
    return [topic for topic in house.retained if slug(device) in topic]
