// Passes what Aruba access points (AOS 8) hear to an MQTT broker, for `surefix serve --feed raddec`.
//
//   npm install barnowl-aruba barnacles barnacles-mqtt
//   MQTT_USERNAME=receiver MQTT_PASSWORD=... node aruba.js mqtt://127.0.0.1:1883 192.168.1.5:3001
//
// Give the access points an IoT transport profile that sends BLE data to ws://192.168.1.5:3001/aruba/aos8.
// barnowl-aruba checks no token, so listen only on a network that you trust.
//
// Checked: `.ci/peers barnacles` runs this file with those three packages, on made-up frames in Aruba's own protobuf
// schema. No access point was run.

const http = require("node:http");
const Barnacles = require("barnacles");
const BarnaclesMqtt = require("barnacles-mqtt");
const BarnowlAruba = require("barnowl-aruba");

const [url, address] = process.argv.slice(2);
if (!address) {
  console.error("Usage: node aruba.js mqtt://BROKER:PORT LISTEN_ADDRESS:PORT");
  process.exit(2);
}
const { hostname, port } = new URL(`ws://${address}`);

const barnowl = new BarnowlAruba();
barnowl.addListener(BarnowlAruba.WsListener, { server: http.createServer().listen(Number(port), hostname) });

// barnacles would otherwise report a still tag only every 5 s.
const barnacles = new Barnacles({ barnowl, keepAliveMilliseconds: 1000 });
const login = { username: process.env.MQTT_USERNAME, password: process.env.MQTT_PASSWORD };
barnacles.addInterface(BarnaclesMqtt, { url, printErrors: true, clientOptions: { ...login, queueQoSZero: false } });
