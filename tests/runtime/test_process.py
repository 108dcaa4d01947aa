"""What `serve` leaves out, to stay small."""

import subprocess
import sys

SERVE_WITH_NO_BUNDLE = """
import sys
from surefix._cli.main import main
assert main(["serve"]) == 2
assert "paho.mqtt.client" in sys.modules
print(sorted({"email", "http.client", "http.server", "prometheus_client", "segno"} & set(sys.modules)))

import urllib.request
print(urllib.request.url2pathname("a%20b"))
from urllib.request import Request
print(Request is sys.modules["urllib.request"].Request is urllib.request.Request)
"""


def test_serve_loads_no_http_code_until_something_uses_it():
    printed = subprocess.check_output([sys.executable, "-c", SERVE_WITH_NO_BUNDLE], text=True)
    assert printed.splitlines() == ["[]", "a b", "True"]
