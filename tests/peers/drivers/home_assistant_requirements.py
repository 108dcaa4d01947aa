"""Prints a requirements file: the libraries that Home Assistant pins for the integrations named as arguments.

It reads the files of an installed Home Assistant, which cannot be imported until its own libraries are there.
"""

import json
import sys
import sysconfig
from pathlib import Path

package = Path(sysconfig.get_path("purelib")) / "homeassistant"
print(f"--constraint {package / 'package_constraints.txt'}")
for integration in sys.argv[1:]:
    manifest = package / "components" / integration / "manifest.json"
    print(*json.loads(manifest.read_text())["requirements"], sep="\n")
