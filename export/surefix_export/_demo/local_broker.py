"""A throwaway broker on loopback: Mosquitto if it is on PATH, else amqtt."""

import asyncio
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from surefix._base import SurefixError

# Both are generous, for a small board that is busy.
_START_SECONDS = 30
_STOP_SECONDS = 20


def free_port() -> int:
    """Return a loopback port on which nothing listens just now."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def running(command: Sequence[object], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Run `command` for as long as the block lasts. `options` go to Popen."""
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_SECONDS)
            process.kill()


def wait_for_port(port: int, process: subprocess.Popen[bytes]) -> None:
    """Return once `process` listens on the loopback port. Raises SurefixError if it ends or takes too long."""
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
            return
        time.sleep(0.02)
    raise SurefixError(f"Nothing came to listen on port {port}. Try `{process.args!s}` by hand to see why.")


@contextmanager
def local_broker(folder: Path) -> Iterator[tuple[str, str]]:
    """Run a broker for as long as the block lasts, with its config in `folder`. Gives its name and URL."""
    port = free_port()
    mosquitto = shutil.which("mosquitto")
    if mosquitto:
        config = folder / "mosquitto.conf"
        config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
        name = "Mosquitto"
        command = [mosquitto, "-c", str(config)]
    else:
        name = "amqtt"
        # This file is run by its path, so that the broker need not import this package and its training libraries.
        command = [sys.executable, "-P", __file__, str(port)]
    with running(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True) as process:
        wait_for_port(port, process)
        yield name, f"mqtt://127.0.0.1:{port}"


async def _serve_amqtt(port: int) -> None:
    """Run an amqtt broker on the loopback port, with no passwords, until the process is stopped."""
    from amqtt.broker import Broker

    listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve_amqtt(int(sys.argv[1])))
