"""The gateway's peer: a bare paho client that sends each scan straight back. Its argument is the broker's port."""

import socket
import sys

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion


def echo(client: Client, _userdata: object, message: MQTTMessage) -> None:
    client.publish(message.topic.replace("/scans/", "/positions/"), message.payload)


def main() -> None:
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = echo
    client.connect("127.0.0.1", int(sys.argv[1]))
    connection = client.socket()
    if isinstance(connection, socket.socket):
        # As the gateway does. Otherwise a small reply may wait 40 ms for the next.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe("surefix/scans/+")
    client.loop_forever()


if __name__ == "__main__":
    main()
