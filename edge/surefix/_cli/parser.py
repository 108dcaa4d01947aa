"""Lists the commands, and parses a command line.

Each command is the module of its name, with `add_arguments(parser)`, `run(args)` and an `EXAMPLE` for its help.
Only the chosen one is imported, so that a gateway holds no code that it does not run.
"""

import importlib
import re
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Iterable, Sequence
from typing import NoReturn

from surefix import __version__

COMMANDS = {
    "demo": "run everything on a simulated site",
    "run": "set up a site from a phone, and keep it live",
    "setup": "another name for run",
    "import": "write a site file from ESPresense-companion's config.yaml",
    "survey": "record a survey from the live broker",
    "export": "train, certify and write a bundle",
    "inspect": "show a bundle's certificate",
    "locate": "print a fix for each scan in a file",
    "evaluate": "measure error and coverage on labelled scans",
    "recalibrate": "certify the same model again on new scans",
    "serve": "answer scans over MQTT",
    "replay": "have a running gateway answer a recorded file",
    "study": "compare the calibration methods on a survey",
}

_NEGATIVE_NUMBERS = re.compile(r"-\d[\d.]*(,-?[\d.]+)+")


class _Parser(ArgumentParser):
    def __init__(self, prog: str, description: str, epilog: str | None = None) -> None:
        super().__init__(
            prog=prog,
            description=description,
            epilog=epilog,
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,  # a script that abbreviates a flag would break when a similar flag is added
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See `{self.prog} --help`.\n")


def choose_command(words: Sequence[str]) -> str:
    """Return the command that the first word names. Exits for `--help`, `--version` or an unknown command."""
    listing = "\n".join(f"  {name:13}{summary}" for name, summary in COMMANDS.items())
    parser = _Parser("surefix", "Indoor positions with a certified radius.", f"commands:\n{listing}")
    parser.add_argument("--version", action="version", version=f"surefix {__version__}", help="Show the version.")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="One of those below. Each has --help.")
    if words and words[0] not in COMMANDS and not words[0].startswith("-"):
        parser.error(f"there is no command {words[0]!r}{_suggestion(words[0], COMMANDS)}")
    return str(parser.parse_args(words[:1]).command)


def parse_command(name: str, words: Sequence[str]) -> Namespace:
    """Import a command and return its parsed arguments. Their `run` is the function that runs the command."""
    module = importlib.import_module(f"surefix._cli.{name}")
    parser = _Parser(f"surefix {name}", COMMANDS[name], f"example:\n  {module.EXAMPLE}")
    parser.set_defaults(run=module.run)
    module.add_arguments(parser)
    args, unknown = parser.parse_known_intermixed_args(_with_negative_lists_joined(words))
    for word in unknown:
        if word.startswith("-"):
            flag = word.partition("=")[0]
            flags = re.findall(r"--\w[\w-]*", parser.format_usage())
            parser.error(f"there is no flag {flag}{_suggestion(flag, flags)}")
    if unknown:
        parser.error(f"too many arguments: {' '.join(unknown)}")
    return args


def _with_negative_lists_joined(words: Sequence[str]) -> list[str]:
    """Rewrite `--not-heard -105,-110` as `--not-heard=-105,-110`, or argparse would take the value for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and _NEGATIVE_NUMBERS.fullmatch(word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _suggestion(typed: str, names: Iterable[str]) -> str:
    """Return the words that suggest the name nearest to a mistyped one, or "" if none is near."""
    import difflib  # imported here, because it is needed only after a mistake

    names = sorted(set(names))
    likely = [name for name in names if name.startswith(typed)] or difflib.get_close_matches(typed, names, cutoff=0.7)
    return f"; perhaps {likely[0]} is meant" if likely else ""
