// Stands in for Aruba access points: sends each line of input as one AOS 8 frame, encoded with Aruba's own schema.
// Argument: the address of the WebSocket.

const path = require("node:path");
const readline = require("node:readline");
const protobuf = require("protobufjs");
const WebSocket = require("ws");

const schema = path.join(require.resolve("barnowl-aruba"), "../../proto/aos8v1/aruba-iot-nb.proto");
const Telemetry = protobuf.loadSync(schema).lookupType("aruba_telemetry.Telemetry");
const bytes = (hex) => Buffer.from(hex, "hex");

const socket = new WebSocket(process.argv[2]);
socket.on("open", () => console.log(JSON.stringify({ ready: true })));

const input = readline.createInterface({ input: process.stdin });
input.on("close", () => process.exit());
input.on("line", (line) => {
  const { transmitter, receiver, rssi } = JSON.parse(line);
  const packet = { mac: bytes(transmitter), frameType: 2, data: bytes("020106"), rssi, addrType: 1, apbMac: bytes(receiver) };
  const reporter = { mac: bytes(receiver), time: Math.floor(Date.now() / 1000) };
  socket.send(Telemetry.encode({ meta: { version: 1 }, reporter, bleData: [packet] }).finish());
});
