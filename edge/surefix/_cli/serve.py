"""`surefix serve`."""

import logging
from argparse import ArgumentParser, Namespace

from surefix._cli.flags.broker import add_broker_flags, add_feed_flag
from surefix._gateway.config import load_config
from surefix._gateway.service import Daemon

log = logging.getLogger(__name__)
EXAMPLE = "surefix serve site.surefix --feed espresense --state state --http"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("bundle", nargs="?")
    add("--state", metavar="DIR", help="where the scan pool and certificates outlast a restart")
    add_feed_flag(parser)
    add("--site", metavar="FILE", help="plans, rooms and a georeference")
    add(
        "--http",
        nargs="?",
        const="127.0.0.1:8080",
        metavar="HOST:PORT",
        help="serve the map, /healthz and /metrics",
    )
    add("--http-token-file", metavar="FILE", help="or set SUREFIX_HTTP_TOKEN; needed off loopback")
    add("--recalibrate-every", type=float, metavar="SECONDS", help="default: 86400; 0 for never")
    add("--trust-pool", action="store_true", default=None, help="Let a live pool of unlabelled scans lower the radius.")
    add("--expire-after", type=float, metavar="SECONDS", help="of a device's silence (default: 300)")
    add("--allow", action="append", metavar="DEVICE", help="track only these devices (repeatable)")
    add("--share", metavar="GROUP", help="take turns at whole scans with the group's other workers")
    add("--shard", metavar="I/N", help="take the I-th of N parts of the devices, from 1/N")
    add("--home-assistant", action="store_true", default=None, help="publish Home Assistant discovery")
    add_broker_flags(parser)


def run(args: Namespace) -> None:
    config = load_config(args.config, vars(args))
    daemon = Daemon(config)
    if config.http:
        from surefix._gateway.web import WebServer

        WebServer(config, daemon).start()
    if not config.state:
        log.warning("Without --state, the scan pool and any drift alarm are forgotten at exit")
    if config.share and not config.shard:
        log.warning("With --share alone, single readings are not read. Add --shard to read them")
    daemon.run()
