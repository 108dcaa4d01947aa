"""`surefix serve` runs a gateway, which answers scans and readings over MQTT."""

import logging
from argparse import ArgumentParser, Namespace
from typing import get_args

from surefix._bundle import Runtime, choose_runtime
from surefix._cli.flags.broker import add_broker_flags, add_feed_flag
from surefix._gateway.config import load_config
from surefix._gateway.service import Daemon, Hints

log = logging.getLogger(__name__)
EXAMPLE = "surefix serve site.surefix --feed espresense --site site.toml --state state --http"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    # No flag has a default of its own, because that would override the config file.
    add = parser.add_argument
    add("bundle", nargs="?", help="The file that `export` or `setup` wrote. The config may name it instead.")
    add_feed_flag(parser)
    add("--allow", action="append", metavar="DEVICE", help="Track only this device. Repeat the flag for others.")
    add("--expire-after", type=float, metavar="SECONDS", help="Forget a device this long unheard (default: 300).")
    add("--site", metavar="FILE", help="Read plans, rooms and a georeference from this TOML file.")
    add("--state", metavar="DIR", help="Keep recent scans and certificates in this folder, to outlast a restart.")
    add("--history-days", type=float, metavar="DAYS", help="Keep who was in which room for this long. Needs --state.")
    add("--home-assistant", action="store_true", default=None, help="Announce the devices to Home Assistant.")
    add(
        "--runtime",
        choices=get_args(Runtime),
        help="Run the model on this. numpy needs the least memory. The default, auto, prefers onnxruntime.",
    )

    add = parser.add_argument_group("the map").add_argument
    add(
        "--http",
        nargs="?",
        const="127.0.0.1:8080",
        metavar="HOST:PORT",
        help="Serve the map, /healthz and /metrics, at 127.0.0.1:8080 unless an address follows.",
    )
    add(
        "--http-token-file",
        metavar="FILE",
        help="Ask viewers for the token in this file, or in SUREFIX_HTTP_TOKEN. Any address but loopback needs one.",
    )

    add = parser.add_argument_group("certifying again").add_argument
    add(
        "--recalibrate-every",
        type=float,
        metavar="SECONDS",
        help="Certify again on the live scans this often (default: 86400), or never if it is 0.",
    )
    add("--trust-pool", action="store_true", default=None, help="Let a live pool of unlabelled scans lower the radius.")

    add = parser.add_argument_group("several gateways").add_argument
    add("--share", metavar="GROUP", help="Take turns at whole scans with the other gateways of this group.")
    add("--shard", metavar="I/N", help="Split the devices into N parts, and track part I. The first is 1/N.")
    add_broker_flags(parser)


def run(args: Namespace) -> None:
    """Serve until the process is told to stop."""
    config = load_config(args.config, vars(args))
    choose_runtime(config.runtime)
    daemon = Daemon(config)
    hints = Hints(config, daemon)
    if config.http:
        # The HTTP server and the Prometheus client are imported only when needed, to save memory on a small gateway.
        from surefix._gateway.web import WebServer

        WebServer(config, daemon, hints.current).start()
    if not config.state:
        log.warning("Without --state, the scan pool and any drift alarm are forgotten at exit")
    if config.share and not config.shard:
        log.warning("With --share alone, single readings are not read. Add --shard to read them")
    if config.share and config.site:
        log.warning("With --share, whole scans cause no room events and no occupancy. Use --shard alone for those")
    hints.start()
    daemon.run()
