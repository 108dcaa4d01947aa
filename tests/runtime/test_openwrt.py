"""The gateway's procd service, as far as it can be run without an access point."""

import shutil
import subprocess

from servers import Broker, Client, password_file
from support import ROOT, require_tool

# Prints each parameter on a line, with tabs between its words. Only root could give a folder away.
PROCD = r"""
procd_open_instance() { :; }
procd_close_instance() { :; }
procd_set_param() { printf '%s\t' "$@"; echo; }
chown() { :; }
"""


def start_service(root):
    """Runs the script in BusyBox's shell, with its absolute paths moved under `root`."""
    script = (ROOT / "deploy/openwrt/surefix.init").read_text()
    for folder in ("/etc/surefix", "/var/run"):
        script = script.replace(folder, f"{root}{folder}")
    command = [require_tool("busybox"), "sh", "-c", f"{PROCD}\n{script}\nstart_service"]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_the_service_serves_with_the_shipped_config_and_writes_only_to_ram(tmp_path, stack, serve, bundle_path, site):
    broker = stack.enter_context(Broker(tmp_path, f"password_file {password_file(tmp_path, surefix='secret')}"))
    client = stack.enter_context(Client(broker.port, ("surefix", "secret")))
    flash = tmp_path / "etc/surefix"
    flash.mkdir(parents=True)
    config = (ROOT / "deploy/surefix.toml").read_text()
    (flash / "surefix.toml").write_text(config.replace("mqtt://127.0.0.1:1883", broker.url))
    (flash / "mqtt-password").write_text("secret\n")
    shutil.copy(bundle_path, flash / "site.surefix")
    written = {path: path.stat().st_mtime_ns for path in flash.iterdir()}

    lines = [line.rstrip("\t").split("\t") for line in start_service(tmp_path).stdout.splitlines()]
    parameters = {name: values for name, *values in lines}
    program, subcommand, *flags = parameters["command"]
    assert (program, subcommand, parameters["user"]) == ("/opt/surefix/bin/surefix", "serve", ["surefix"])
    gateway = serve(*flags).await_log("Online")
    client.send_scans(site.scans(site.places(5)))
    assert all(fix["certified"] for fix in client.fixes(5))
    assert gateway.stop() == 0

    state = tmp_path / "var/run/surefix"
    assert (state / "state.sqlite").exists()
    assert state.stat().st_mode & 0o777 == 0o700
    assert {path: path.stat().st_mtime_ns for path in flash.iterdir()} == written


def test_it_does_not_start_without_its_state_folder(tmp_path):
    (tmp_path / "var").write_text("not a folder")
    result = start_service(tmp_path)
    assert (result.returncode, result.stdout) == (1, "")
