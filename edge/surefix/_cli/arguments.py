"""Every subcommand and flag. Nothing heavy is imported here; each subcommand names the module that runs it."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from surefix import __version__

METHODS = ("rcps", "rcps-wsr", "rcps-ppi", "rcps-cppi-paper", "rcps-cppi")
MODELS = ("auto", "knn", "kernel", "elm", "mlp")
FEEDS = ("espresense", "openmqttgateway", "raddec", "find3")


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See `{self.prog} --help`.\n")


def _within(kind: type[int] | type[float], low: float, high: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            whole = "whole " if kind is int else ""
            raise ArgumentTypeError(f"{text!r} is not a {whole}number from {low:g} to {high:g}")
        return value

    return read


def _markers(text: str) -> tuple[float, ...]:
    return () if text == "none" else tuple(map(_within(float, -1e6, 1e6), text.split(",")))


_SEED = _within(int, 0, 2**31)
_SHARE = _within(float, 0.0001, 0.9999)


def _table_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading tables").add_argument
    add(
        "--crs",
        type=str.lower,
        choices=("local", "wgs84", "epsg:3857"),
        help="what x and y are; local is metres",
    )
    add("--not-heard", type=_markers, metavar="DBM", help="values that mean not heard, such as -105; or none")
    add(
        "--positions",
        type=Path,
        metavar="FILE",
        help="x, y and floor for a file of signal strengths, row for row",
    )
    add("--encoding", help="the text encoding, such as cp1250")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="leave a column out (repeatable)")


def _broker_flags(parser: ArgumentParser) -> None:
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


def _promise_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--alpha",
        type=_SHARE,
        default=0.1,
        help="the share of positions allowed outside their circle (default: 0.1)",
    )
    add("--delta", type=_SHARE, default=0.1, help="the chance that the promise is wrong (default: 0.1)")
    add("--seed", type=_SEED, default=0)


def _feed_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--feed", dest="feeds", action="append", choices=FEEDS, help="also read this format (repeatable)"
    )


def _export(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("survey", type=Path, nargs="+", help="labelled tables, wide or long")
    add("-o", "--output", type=Path, required=True, metavar="BUNDLE")
    add("--unlabeled", type=Path, metavar="FILE", help="scans without positions, which may shrink the radius")
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="labelled scans to certify on; the whole survey then trains",
    )
    _promise_flags(parser)
    add("--method", choices=METHODS, default="rcps-cppi")
    add("--model", choices=MODELS, default="auto")
    add("--radius", choices=("adaptive", "fixed"), default="adaptive")
    add("--folds", type=_within(int, 1, 20), default=5)
    add(
        "--window",
        type=_within(float, 0.1, 300),
        metavar="SECONDS",
        help="default: from the survey's reporting rate",
    )
    add("--onnx", type=Path, metavar="FILE", help="also write model.onnx by itself")
    add("--report", type=Path, metavar="FILE", help="also write an HTML report")
    _table_flags(parser)


def _inspect(parser: ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--state", type=Path, metavar="DIR", help="show a gateway's certificate and its history")


def _locate(parser: ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path)
    parser.add_argument("file", type=Path)
    parser.add_argument("--site", type=Path, metavar="FILE", help="rooms and a georeference")
    _table_flags(parser)


def _evaluate(parser: ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path)
    parser.add_argument("file", type=Path)
    parser.add_argument("--json", action="store_true")
    _table_flags(parser)


def _recalibrate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("bundle", type=Path)
    add("file", type=Path, nargs="?", help="unlabelled scans")
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="fresh labelled scans, which also reset the drift reference",
    )
    add("-o", "--output", type=Path, required=True, metavar="NEW")
    _table_flags(parser)


def _serve(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("bundle", nargs="?")
    add("--state", metavar="DIR", help="where the scan pool and certificates outlast a restart")
    _feed_flag(parser)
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
    add("--expire-after", type=float, metavar="SECONDS", help="of a device's silence (default: 300)")
    add("--allow", action="append", metavar="DEVICE", help="track only these devices (repeatable)")
    add("--share", metavar="GROUP", help="take turns at whole scans with the group's other workers")
    add("--shard", metavar="I/N", help="take the I-th of N parts of the devices, from 1/N")
    add("--home-assistant", action="store_true", default=None, help="publish Home Assistant discovery")
    _broker_flags(parser)


def _replay(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path)
    parser.add_argument(
        "--rate", type=_within(float, 0.01, 1e6), default=1000, help="messages a second (default: 1000)"
    )
    _broker_flags(parser)
    _table_flags(parser)


def _survey(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="the CSV file to start or resume")
    add("--device", help="the tag that you carry (default: ask)")
    add("--at", metavar="X,Y[,FLOOR]", help="record this one spot without prompts")
    add("--spot", metavar="NAME", help="a name for --at, or one of --spots to record without prompts")
    add("--spots", type=Path, metavar="FILE", help="a table of spot, x, y and floor to pick from")
    add("--redo", action="store_true", help="replace what was recorded at the spot")
    add("--seconds", type=_within(float, 0.1, 1e7), help="per spot (default: 30), or in all with --unlabeled")
    add(
        "--settle",
        type=_within(float, 0, 600),
        metavar="SECONDS",
        help="wait first (default: 15 for ESPresense, else 0)",
    )
    add("--unlabeled", action="store_true", help="just record, until Ctrl-C")
    _feed_flag(parser)
    _broker_flags(parser)


def _study(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path)
    add("-o", "--output", type=Path, required=True, metavar="DIR")
    add("--trials", type=_within(int, 1, 100_000), help="default: 100, or 4 with --quick")
    add("--quick", action="store_true", help="a rough run, with few trials, settings and unlabelled scans")
    _promise_flags(parser)
    _table_flags(parser)


def _demo(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--survey", type=Path, metavar="FILE", help="a real survey instead of the simulated site")
    add("--scans", type=Path, metavar="FILE", help="labelled scans of that site to stream")
    add("--keep-running", action="store_true", help="go on streaming, to watch the map, until Ctrl-C")
    add("--seed", type=_SEED, default=0)
    _table_flags(parser)


_COMMANDS: dict[str, tuple[Callable[[ArgumentParser], None], str, str]] = {
    "demo": (_demo, "surefix_export._demo", "run everything on a simulated site"),
    "survey": (_survey, "surefix._cli.survey", "record a survey from the live broker"),
    "export": (_export, "surefix_export._command", "train, certify and write a bundle"),
    "inspect": (_inspect, "surefix._cli.files", "show a bundle's certificate"),
    "locate": (_locate, "surefix._cli.files", "print a fix for each scan in a file"),
    "evaluate": (_evaluate, "surefix._cli.files", "measure error and coverage on labelled scans"),
    "recalibrate": (_recalibrate, "surefix._cli.files", "certify the same model again on new scans"),
    "serve": (_serve, "surefix._cli.serve", "answer scans over MQTT"),
    "replay": (_replay, "surefix._cli.replay", "publish a recorded file as live traffic"),
    "study": (_study, "surefix_calibrator._study.command", "compare the calibration methods on a survey"),
}


def build_parser() -> ArgumentParser:
    # Abbreviated flags would become a promise that the next new flag breaks.
    strict: dict[str, Any] = {"allow_abbrev": False}
    parser = _Parser(prog="surefix", description="Indoor positions with a certified radius.", **strict)
    parser.add_argument("--version", action="version", version=f"surefix {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_flags, module, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, **strict)
        command.set_defaults(module=module)
        add_flags(command)
    return parser
