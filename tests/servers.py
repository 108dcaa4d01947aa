"""A real Mosquitto, a plain paho client, and the real daemon. All on loopback."""

import getpass
import json
import os
import re
import subprocess
import urllib.error
import urllib.request
import uuid
from contextlib import AbstractContextManager

from paho.mqtt import client as mqtt

from support import SUREFIX, eventually, heard, require_tool
from surefix_export._demo.local_broker import free_port, wait_for_port


class Broker(AbstractContextManager):
    def __init__(self, folder, settings="allow_anonymous true\nmax_queued_messages 100000"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        self._config.write_text(f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{settings}\n")
        self.start()

    def start(self):
        self.process = subprocess.Popen([require_tool("mosquitto"), "-c", self._config], stderr=subprocess.DEVNULL)
        wait_for_port(self.port, self.process)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __exit__(self, *_):
        self.kill()


def password_file(folder, **passwords):
    path = folder / "passwords"
    path.touch(0o600)
    for user, password in passwords.items():
        subprocess.run([require_tool("mosquitto_passwd"), "-b", path, user, password], check=True)
    return path


class Client(AbstractContextManager):
    """Hears every topic that the broker lets it."""

    def __init__(self, port, login=None, topic="#"):
        self.messages, subscribed = [], []
        self._paho = paho = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        if login:
            paho.username_pw_set(*login)
        paho.on_message = lambda _client, _data, message: self.messages.append((message.topic, message.payload))
        paho.on_subscribe = lambda *_: subscribed.append(True)
        paho.connect("127.0.0.1", port)
        paho.subscribe(topic)
        paho.loop_start()
        eventually(lambda: subscribed)

    def publish(self, topic, payload, **options):
        return self._paho.publish(topic, payload if isinstance(payload, bytes) else json.dumps(payload), **options)

    def send_scans(self, rssi, devices=8):
        for number, row in enumerate(rssi):
            self.publish(f"surefix/scans/tag{number % devices}", {"rssi": heard(row), "time": number})

    def on(self, start):
        return [payload for topic, payload in list(self.messages) if topic.startswith(start)]

    def fixes(self, count=0):
        eventually(lambda: len(self.on("surefix/positions/")) >= count)
        return [json.loads(payload) for payload in self.on("surefix/positions/")]

    def await_status(self, status=b"online"):
        eventually(lambda: self.on("surefix/status")[-1:] == [status])

    def await_certificate(self, wanted=lambda certificate: True):
        def latest():
            return [one for one in map(json.loads, self.on("surefix/certificate")[-1:]) if wanted(one)]

        return eventually(latest)[0]

    def __exit__(self, *_):
        self._paho.disconnect()
        self._paho.loop_stop()


class Serve(AbstractContextManager):
    def __init__(self, folder, *arguments, env=None, command=SUREFIX):
        self._log = folder / f"serve-{uuid.uuid4().hex}.log"
        with self._log.open("w") as log:
            line = [*command, "serve", *map(str, arguments)]
            self.process = subprocess.Popen(line, stdout=log, stderr=log, env=os.environ | (env or {}))

    @property
    def log(self):
        return self._log.read_text()

    def await_log(self, text):
        eventually(lambda: text in self.log or self.process.poll() is not None)
        assert text in self.log
        return self

    @property
    def url(self):
        return re.search(r"Map at (\S+)/", self.await_log("Map at").log)[1]

    def get(self, path, **headers):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(urllib.request.Request(self.url + path, headers=headers)) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    def metric(self, name):
        found = re.search(rf"^surefix_{re.escape(name)} (\S+)", self.get("/metrics")[1], re.MULTILINE)
        return float(found[1]) if found else 0.0

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __exit__(self, *_):
        self.kill()
        print(self.log)
