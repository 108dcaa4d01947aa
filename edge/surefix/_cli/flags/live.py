"""The flag that sends a file through the gateway's core."""

from argparse import ArgumentParser


def add_live_flag(parser: ArgumentParser) -> None:
    """Add --live, which applies a gateway's checks to the file's scans."""
    parser.add_argument(
        "--live",
        action="store_true",
        help="Answer as a gateway would: ignore faulty receivers, widen circles and withdraw the certificate.",
    )
