"""Lists the commands, and parses a command line.

Each command is the module of its name, with `add_arguments(parser)`, `run(args)` and an `EXAMPLE` for its help.
Only the chosen one is imported, so that a gateway holds no code that it does not run.
"""

import importlib
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from typing import NoReturn

from surefix import __version__

COMMANDS = {
    "demo": "run everything on a simulated site",
    "setup": "set up a site from a phone, with one page",
    "survey": "record a survey from the live broker",
    "export": "train, certify and write a bundle",
    "inspect": "show a bundle's certificate",
    "locate": "print a fix for each scan in a file",
    "evaluate": "measure error and coverage on labelled scans",
    "recalibrate": "certify the same model again on new scans",
    "serve": "answer scans over MQTT",
    "replay": "publish a recorded file as live traffic",
    "study": "compare the calibration methods on a survey",
}


class _Parser(ArgumentParser):
    def __init__(self, prog: str, description: str, epilog: str | None = None) -> None:
        super().__init__(
            prog=prog,
            description=description,
            epilog=epilog,
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation would become a promise that the next new flag breaks
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See `{self.prog} --help`.\n")


def choose_command(words: Sequence[str]) -> str:
    """The command that the first word names. Exits for `--help`, `--version` or an unknown command."""
    listing = "\n".join(f"  {name:13}{summary}" for name, summary in COMMANDS.items())
    parser = _Parser("surefix", "Indoor positions with a certified radius.", f"commands:\n{listing}")
    parser.add_argument("--version", action="version", version=f"surefix {__version__}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="one of those below; each has --help")
    return str(parser.parse_args(words[:1]).command)


def parse_command(name: str, words: Sequence[str]) -> Namespace:
    """The command's arguments, with the function that runs it as `run`."""
    module = importlib.import_module(f"surefix._cli.{name}")
    parser = _Parser(f"surefix {name}", COMMANDS[name], f"example:\n  {module.EXAMPLE}")
    parser.set_defaults(run=module.run)
    module.add_arguments(parser)
    return parser.parse_intermixed_args(words)
