"""`surefix run` serves the gateway, the map and the set-up page from one folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._cli.flags.broker import add_broker_flags, add_feed_flag
from surefix._gateway.config import load_config
from surefix._gateway.web import ListenAddress
from surefix_calibrator._setup import CONFIG_FILE, PageOptions, run_folder

EXAMPLE = "surefix run home --broker mqtt://192.168.1.5:1883 --http 0.0.0.0:8080"
_LOOPBACK = "127.0.0.1:8080"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add("folder", type=Path, help="Keep the survey, site, config and bundle here. A site.surefix in it is served.")
    add(
        "--http",
        dest="address",
        nargs="?",
        default=_LOOPBACK,
        const=_LOOPBACK,
        metavar="HOST:PORT",
        help=f"Serve the page here (default: {_LOOPBACK}). A phone needs 0.0.0.0:8080, or this machine's address.",
    )
    add(
        "--http-token-file",
        metavar="FILE",
        help="Ask for the token in this file, or in SUREFIX_HTTP_TOKEN. Off loopback, one is made if none is given.",
    )
    add(
        "--trust-proxy",
        metavar="ADDRESS",
        help="Ask for no token in requests from this one IP address: a proxy that checks its own users.",
    )
    add("--home-assistant", action="store_true", default=None, help="Announce the devices to Home Assistant.")
    add_feed_flag(parser)
    add_broker_flags(parser)


def run(args: Namespace) -> None:
    """Serve the folder until the process is told to stop."""
    # The folder's own config remembers the broker flags of the last run.
    saved = args.folder / CONFIG_FILE
    config = load_config(args.config or (saved if saved.is_file() else None), vars(args))
    run_folder(args.folder, config, PageOptions(ListenAddress.parse(args.address), args.trust_proxy))
