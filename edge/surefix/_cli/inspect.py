"""`surefix inspect` shows a bundle's certificate, or a gateway's history of certificates."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._bundle import read_bundle
from surefix._cli.output import print_json
from surefix._gateway.service import history_in_words, history_payload, read_history

EXAMPLE = "surefix inspect site.surefix --state state"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument("bundle", type=Path, help="The bundle that `export` wrote.")
    parser.add_argument("--json", action="store_true", help="Print the certificate as JSON.")
    parser.add_argument(
        "--state",
        type=Path,
        metavar="DIR",
        help="Show the certificate of the gateway that uses this folder, and its history.",
    )


def run(args: Namespace) -> None:
    """Print the certificate, or with --state the history."""
    bundle = read_bundle(args.bundle)
    if args.state is None:
        if args.json:
            print_json(bundle.certificate)
        else:
            print(bundle.certificate.in_words())
        return
    history = read_history(args.state)
    if args.json:
        print_json(history_payload(bundle, history))
    else:
        print(history_in_words(bundle, history))
