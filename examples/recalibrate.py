"""Certify the same model on fresh labelled scans, and write recalibrated.surefix."""

from pathlib import Path

import surefix

old = surefix.Locator.load("site.surefix")
new = old.recalibrate(Path(__file__).with_name("check.csv"))
new.save("recalibrated.surefix")
print(f"Mean radius: {old.certificate.mean_radius:.2f} m before, {new.certificate.mean_radius:.2f} m now")
