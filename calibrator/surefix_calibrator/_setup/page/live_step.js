// Step 5: calibrate, read the result, and see the tag's circle.

import { addressOf } from "./link.js";
import { byId, html, showChildren, svg } from "./map/dom.js";
import { onClick, onFile, percent, placeInWords, setShown, setText } from "./widgets.js";

const LARGEST_BUNDLE = 64 * 2 ** 20; // bytes

export class LiveStep {
  title = "Go live";
  #followedFloor = null;

  constructor(page) {
    this.page = page;
    byId("report").href = addressOf("report");
    byId("service-file").href = addressOf("surefix.service");
    onClick("calibrate", () => page.post("calibrate"));
    onFile("bundle-file", async (file) => {
      if (file.size > LARGEST_BUNDLE) {
        page.notify("That is not a bundle: it is over the limit of 64 MB.");
      } else {
        await page.post("bundle", file);
      }
    });
  }

  isDone({ calibration }) {
    return calibration.certificate !== null && !calibration.is_outdated;
  }

  /** Fill in the controls, and return what to tell the user. */
  show({ calibration, survey, live: gateway }) {
    const { certificate, running } = calibration;
    const isDue = !certificate || calibration.is_outdated;
    setText("failure", calibration.failure ?? (gateway?.failure && `The gateway has stopped. ${gateway.failure}`));
    setShown("calibration", running);
    if (running) {
      setText("stage", `${running.stage} (${running.seconds} s)`);
      byId("calibration-share").value = running.share;
    }
    showChildren(byId("result"), certificate && !running ? resultInWords(calibration) : []);
    setShown("calibrate", calibration.can_export && isDue);
    setText("calibrate", certificate ? "Calibrate again" : "Calibrate and go live");
    byId("calibrate").disabled = Boolean(running || calibration.obstacle);
    setShown("report", calibration.has_report && !running);
    setShown("keep-running", certificate);
    this.#showElsewhere(calibration, isDue);
    this.#follow(gateway?.fix);
    return guide(calibration, survey, gateway);
  }

  sketch(pen, { live }, floor) {
    const fix = live.fix;
    if (!fix || fix.x === null || (fix.floor ?? floor.number) !== floor.number) {
      return [];
    }
    const place = [fix.x, fix.y];
    const device = svg("g", { class: `device ${fix.certified ? "certified colour-0" : "uncertified"}` });
    const radius = fix.radius * this.page.view.pixelsPerMetre;
    device.append(pen.dot("circle", place, radius), pen.dot("dot", place, 6, "Your tag"));
    return [device];
  }

  #showElsewhere(calibration, isDue) {
    if (!calibration.can_export && isDue) {
      byId("elsewhere").open = true;
    }
    setText("export-command", calibration.obstacle ? "the command in its README.txt" : calibration.command);
    if (calibration.obstacle) {
      byId("download").removeAttribute("href");
    } else {
      byId("download").href = addressOf("survey.zip");
    }
  }

  #follow(fix) {
    const floor = fix?.floor ?? null;
    if (floor !== null && floor !== this.#followedFloor) {
      this.#followedFloor = floor;
      this.page.floorNumber = floor;
    }
  }
}

function guide(calibration, survey, gateway) {
  const { certificate } = calibration;
  if (calibration.running) {
    return "Calibrating. This takes about a minute on a laptop. The phone may sleep meanwhile.";
  }
  if (certificate) {
    return liveInWords(gateway, survey.tag);
  }
  if (calibration.obstacle) {
    return calibration.obstacle;
  }
  if (!calibration.can_export) {
    return "This machine has only the gateway's side of Surefix. Calibrate on another computer, as below.";
  }
  if (!survey.check.is_done) {
    return "You can calibrate now, but moving devices may not be certified until the check walk is finished.";
  }
  return survey.is_surveyed ? "Ready to calibrate." : "You can calibrate now, but gaps make the circles larger.";
}

function liveInWords({ is_online: isOnline, fix }, tag) {
  if (!fix) {
    return isOnline ? `Live. Waiting to hear ${tag}.` : "Starting the gateway…";
  }
  if (!fix.certified) {
    return `Live, but this fix is not certified: ${fix.reason}.`;
  }
  const room = fix.room ? `, probably in ${fix.room}` : "";
  const radius = `${fix.radius.toFixed(1)}\u00a0m`;
  return `Live and certified: ${fix.device} is within ${radius} of ${placeInWords([fix.x, fix.y])}${room}.`;
}

function resultInWords({ certificate, is_outdated: isOutdated }) {
  const { alpha, delta, moving_radius: movingRadius } = certificate;
  // The certificate gives metres only for a single scan. A still device's mean has a threshold of its own.
  const { lambda_hat: single, lambda_still: still } = certificate;
  const radius = certificate.mean_radius * ((still ?? single) / single);
  const moving = movingRadius
    ? `For one that moves it is about ${movingRadius.toFixed(1)} m.`
    : "Moving devices were not checked, and get a wider circle as an allowance. Finish the check walk to certify them.";
  const lines = [
    html("p", {}, `Certified: at least ${percent(1 - alpha)} of the time, a device is inside its circle.`),
    html("p", {}, `The circle's radius is about ${radius.toFixed(1)} m for a still device. ${moving}`),
    html(
      "p",
      { class: "quiet" },
      `That holds with ${percent(1 - delta)} confidence, on average over the site, while the site stays as it was. ` +
        "It is no promise for one room. More receivers, or more walking, make the circles smaller.",
    ),
  ];
  if (isOutdated) {
    lines.push(html("p", { class: "warning" }, "The survey has changed since. Calibrate again to use it."));
  }
  return lines;
}
