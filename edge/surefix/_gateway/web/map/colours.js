// Gives each device a colour, so that two devices can be told apart.

const COLOURS = 7; // as in map.css

let colourByName = new Map();

/**
 * Give a colour to each device that has none yet, and forget the devices that have gone.
 * A device gets the colour that follows from its name, unless another colour is used less. It keeps it while it is heard.
 */
export function assignColours(devices) {
  const known = devices.filter(({ name }) => colourByName.has(name));
  colourByName = new Map(known.map(({ name }) => [name, colourByName.get(name)]));
  const uses = Array(COLOURS).fill(0);
  for (const colour of colourByName.values()) {
    uses[colour] += 1;
  }
  for (const { name } of devices.filter((device) => !colourByName.has(device.name))) {
    let colour = hashOf(name) % COLOURS;
    while (uses[colour] > Math.min(...uses)) {
      colour = (colour + 1) % COLOURS;
    }
    colourByName.set(name, colour);
    uses[colour] += 1;
  }
}

/** Return the classes that colour a device, and say whether it is certified. */
export function colourOf(device) {
  return `${device.certified ? "certified" : "uncertified"} colour-${colourByName.get(device.name) ?? 0}`;
}

function hashOf(name) {
  let hash = 0;
  for (const letter of name) {
    hash = (hash * 31 + letter.codePointAt(0)) % 1_000_003;
  }
  return hash;
}
