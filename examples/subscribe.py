"""Print the fixes that a gateway publishes. Usage: python subscribe.py [HOST [PORT]]"""

import json
import sys

from paho.mqtt import client as mqtt

host = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1"
port = int(sys.argv[2]) if len(sys.argv) > 2 else 1883


def on_connect(client, userdata, flags, reason, properties):
    """Subscribe to every device's fixes."""
    if reason.is_failure:
        sys.exit(f"The broker refused the connection: {reason}")
    # Subscribing here renews the subscription after every reconnection.
    client.subscribe("surefix/positions/+")


def on_message(client, userdata, message):
    """Print one fix."""
    fix = json.loads(message.payload)
    if fix["certified"]:
        print(f"{fix['device']} is within {fix['radius']:.1f} m of ({fix['x']:.1f}, {fix['y']:.1f})", flush=True)
    else:
        print(f"{fix['device']} is not certified: {fix['reason']}", flush=True)


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = on_connect
client.on_message = on_message
client.connect(host, port)
client.loop_forever()
