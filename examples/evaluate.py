"""Measure the bundle on labelled scans that it has not seen."""

from pathlib import Path

import surefix

result = surefix.Locator.load("site.surefix").evaluate(Path(__file__).with_name("check.csv"))
print(result.in_words())

_, highest_plausible = result.coverage_interval
if highest_plausible < result.promised_coverage:
    raise SystemExit("The circles are too small for these scans. Recalibrate.")
