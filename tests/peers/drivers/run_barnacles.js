// Runs barnacles with its MQTT output, and prints each event that it emits.
// Argument: the broker's URL. Each line of input is one decoding, as barnowl would pass it on.

const { EventEmitter } = require("node:events");
const readline = require("node:readline");
const Barnacles = require("barnacles");
const BarnaclesMqtt = require("barnacles-mqtt");
const Raddec = require("raddec");

const say = (message) => console.log(JSON.stringify(message));
const macType = Raddec.identifiers.TYPE_EUI48;

const barnowl = new EventEmitter();
const { APPEARANCE, DISPLACEMENT, PACKETS, KEEPALIVE, DISAPPEARANCE } = Raddec.events;
const observedEvents = [APPEARANCE, DISPLACEMENT, PACKETS, KEEPALIVE, DISAPPEARANCE]; // the last is off by default
const barnacles = new Barnacles({ barnowl, observedEvents });
const output = barnacles.addInterface(BarnaclesMqtt, { url: process.argv[2] });
output.client.once("connect", () => say({ ready: true }));
barnacles.on("raddec", (raddec) => say({ raddec }));

const input = readline.createInterface({ input: process.stdin });
input.on("close", () => process.exit());
input.on("line", (line) => {
  const { transmitter, receiver, rssi } = JSON.parse(line);
  const raddec = new Raddec({ transmitterId: transmitter, transmitterIdType: macType, timestamp: Date.now() });
  raddec.addDecoding({ receiverId: receiver, receiverIdType: macType, rssi });
  barnowl.emit("raddec", raddec);
});
