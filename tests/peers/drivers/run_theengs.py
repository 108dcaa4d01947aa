"""Runs one TheengsGateway for each receiver, and hands it adverts as its Bluetooth scanner would.

Arguments: the broker's port, then the receivers. Each line of input is one advert as one receiver heard it,
or tells that receiver to stop.
"""

import json
import sys
import time

from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from TheengsGateway.config import DEFAULT_CONFIG
from TheengsGateway.discovery import DiscoveryGateway

APPLE = 0x004C
EDDYSTONE = "0000feaa-0000-1000-8000-00805f9b34fb"


def start(receiver, port):
    settings = {
        "host": "127.0.0.1",
        "port": port,
        "publish_topic": f"home/{receiver}/BTtoMQTT",
        "lwt_topic": f"home/{receiver}/LWT",
        "discovery_device_name": receiver,  # also its client id, so each needs its own
        "gateway_id": receiver,
    }
    gateway = DiscoveryGateway(DEFAULT_CONFIG | settings)
    gateway.connect_mqtt()
    gateway.client.loop_start()
    while not gateway.client.is_connected():
        time.sleep(0.02)
    return gateway


def hear(gateway, mac, rssi, ibeacon=None, eddystone=None):
    advert = AdvertisementData(
        local_name=None,
        manufacturer_data={APPLE: bytes.fromhex(ibeacon)} if ibeacon else {},
        service_data={EDDYSTONE: bytes.fromhex(eddystone)} if eddystone else {},
        service_uuids=[],
        tx_power=None,
        rssi=rssi,
        platform_data=(),
    )
    gateway.detection_callback(BLEDevice(mac, None, None), advert)


def main(port, *receivers):
    gateways = {receiver: start(receiver, int(port)) for receiver in receivers}
    print(json.dumps({"ready": True}), flush=True)
    for line in sys.stdin:
        advert = json.loads(line)
        receiver = advert.pop("receiver")
        if advert.get("stop"):
            gateways.pop(receiver).disconnect_mqtt()
        else:
            hear(gateways[receiver], **advert)
    for gateway in gateways.values():
        gateway.disconnect_mqtt()


if __name__ == "__main__":
    main(*sys.argv[1:])
