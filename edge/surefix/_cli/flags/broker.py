"""The flags of every command that talks to a broker."""

from argparse import ArgumentParser
from pathlib import Path

from surefix._feeds import FEEDS


def add_broker_flags(parser: ArgumentParser) -> None:
    """Add --config, and the flags that say how to reach the broker and log in."""
    add = parser.add_argument_group("reaching the broker").add_argument
    add("--config", type=Path, metavar="FILE", help="Read settings from this TOML file. Flags override it.")
    add(
        "--broker",
        metavar="URL",
        help="Connect to mqtt://HOST:PORT, or to mqtts://HOST:PORT with TLS (default: mqtt://127.0.0.1:1883).",
    )
    add("--prefix", help="Start Surefix's own topics with this (default: surefix).")
    add("--username", help="Log in as this user. SUREFIX_MQTT_USERNAME does the same.")
    add("--password-file", metavar="FILE", help="Read the password from this file, or else from SUREFIX_MQTT_PASSWORD.")
    add("--ca-file", metavar="FILE", help="Trust the authority in this PEM file instead of the system's.")
    add("--cert-file", metavar="FILE", help="Show the broker the client certificate in this PEM file.")
    add("--key-file", metavar="FILE", help="Read that certificate's key from this unencrypted PEM file.")


def add_feed_flag(parser: ArgumentParser) -> None:
    """Add --feed, which names other systems whose messages are to be read."""
    parser.add_argument(
        "--feed",
        dest="feeds",
        action="append",
        choices=FEEDS,
        help="Also read this system's MQTT messages. Repeat the flag for others. find3 is FIND's MQTT format, "
        "and not the HTTP posts of FIND3's scanners.",
    )
