"""The flags of every command that talks to a broker."""

from argparse import ArgumentParser
from pathlib import Path

from surefix._feeds import FEEDS


def add_broker_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reaching the broker").add_argument
    add("--config", type=Path, metavar="FILE", help="a TOML config, which flags override")
    add(
        "--broker",
        metavar="URL",
        help="mqtt://HOST:PORT or mqtts://HOST:PORT (default: mqtt://127.0.0.1:1883)",
    )
    add("--prefix", help="the start of every topic (default: surefix)")
    add("--username")
    add("--password-file", metavar="FILE", help="or set SUREFIX_MQTT_PASSWORD")
    add("--ca-file", metavar="FILE", help="the authority that signed the broker's certificate")
    add("--cert-file", metavar="FILE", help="a client certificate")
    add("--key-file", metavar="FILE", help="its key")


def add_feed_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--feed", dest="feeds", action="append", choices=FEEDS, help="also read this format (repeatable)"
    )
