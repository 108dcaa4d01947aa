// Redraws a chosen picture before it is sent. That turns a photo upright, drops the place where it was taken, makes it
// small enough for a gateway to hold, and turns whatever the browser can read into PNG or JPEG.

const LONGEST_SIDE = 2400; // pixels; 2 cm each on a 50 m building
const LARGEST_FILE = 40 * 2 ** 20; // bytes; more than any phone's photo
const LARGEST_PNG = 2 ** 20; // bytes; a drawing is smaller, and a photo does better as JPEG
const JPEG_QUALITY = 0.85;

/** Return the picture upright, shrunk and without metadata. Throws an Error with a message for the user. */
export async function redrawn(file) {
  if (file.size > LARGEST_FILE) {
    throw new Error(`That file is over the limit of ${LARGEST_FILE / 2 ** 20} MB. Use a smaller picture.`);
  }
  let bitmap;
  try {
    bitmap = await createImageBitmap(file);
  } catch {
    throw new Error("That is not a picture that can be used. Choose a PNG or a JPEG; for a PDF, take a screenshot.");
  }
  const shrink = Math.min(LONGEST_SIDE / Math.max(bitmap.width, bitmap.height), 1);
  const canvas = document.createElement("canvas");
  canvas.width = Math.max(Math.round(bitmap.width * shrink), 1);
  canvas.height = Math.max(Math.round(bitmap.height * shrink), 1);
  const context = canvas.getContext("2d");
  context.fillStyle = "white";
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.imageSmoothingQuality = "high";
  context.drawImage(bitmap, 0, 0, canvas.width, canvas.height);
  return encoded(canvas);
}

/** Return the picture at this address, after a quarter turn clockwise. */
export async function turned(address) {
  const image = new Image();
  image.src = address;
  await image.decode();
  const canvas = document.createElement("canvas");
  canvas.width = image.naturalHeight;
  canvas.height = image.naturalWidth;
  const context = canvas.getContext("2d");
  context.translate(canvas.width, 0);
  context.rotate(Math.PI / 2);
  context.drawImage(image, 0, 0);
  return encoded(canvas);
}

async function encoded(canvas) {
  const png = await new Promise((done) => canvas.toBlob(done, "image/png"));
  if (png.size <= LARGEST_PNG) {
    return png;
  }
  return new Promise((done) => canvas.toBlob(done, "image/jpeg", JPEG_QUALITY));
}
