"""The peer: a bare paho client that sends each scan straight back."""

import socket
import sys

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

client = Client(CallbackAPIVersion.VERSION2)
client.on_message = lambda _client, _data, message: client.publish(  # type: ignore[assignment]
    message.topic.replace("/scans/", "/positions/"), message.payload
)
client.connect("127.0.0.1", int(sys.argv[1]))
if isinstance(connection := client.socket(), socket.socket):
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
client.subscribe("surefix/scans/+")
client.loop_forever()
