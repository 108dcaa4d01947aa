"""Locate one scan, and then many, with the rooms of a site file."""

from pathlib import Path

import surefix

locator = surefix.Locator.load("site.surefix", site=Path(__file__).with_name("site.toml"))

fix = locator.locate({"lounge": -75, "hall": -68, "study": -76, "kitchen": -52, "landing": -62})
print(f"Within {fix.radius:.1f} m of ({fix.x:.1f}, {fix.y:.1f}), most likely in the {fix.room}")

scans = [{"lounge": -50, "hall": -65, "kitchen": -66}, {"hall": -63, "study": -51, "bedroom": -70}, {"hall": -80}]
for fix in locator.locate_many(scans):
    print(fix.room if fix.certified else f"Not certified: {fix.reason}")
