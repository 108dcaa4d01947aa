"""Runs a subcommand. Results go to stdout and logs to stderr; bad input exits with 2 and one message."""

import importlib
import logging
import os
import sys
from collections.abc import Sequence

from surefix._cli.arguments import build_parser
from surefix._errors import SurefixError

_OFFLINE_LIBRARIES = {"amqtt", "matplotlib", "onnx", "scipy", "torch", "tqdm"}


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    if args.command == "serve":
        # Background checks must not take every core from the serving loop.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(message)s")
    for package in ("surefix", "surefix_calibrator", "surefix_export"):
        logging.getLogger(package).setLevel(logging.INFO)
    try:
        getattr(importlib.import_module(args.module), args.command)(args)
        sys.stdout.flush()
    except ModuleNotFoundError as missing:
        if (missing.name or "").partition(".")[0] not in _OFFLINE_LIBRARIES:
            raise
        return _fail(
            f"`surefix {args.command}` needs the offline side, surefix[calibrate], and {missing.name} is not "
            "installed. In the source folder, run: pip install '.[calibrate]'"
        )
    except SurefixError as error:
        return _fail(str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 0


def _fail(message: str) -> int:
    print(f"surefix: {message}", file=sys.stderr)
    return 2
