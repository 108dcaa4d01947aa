"""Runs a subcommand. Results go to stdout and logs to stderr; bad input exits with 2 and one message."""

import logging
import os
import sys
from collections.abc import Sequence

from surefix._cli.deferred import defer_import
from surefix._cli.parser import choose_command, parse_command

_OFFLINE_LIBRARIES = {"amqtt", "matplotlib", "onnx", "scipy", "sklearn", "torch", "tqdm"}
_POSIX_COMMANDS = {"demo", "run", "serve", "setup"}  # they lock folders and handle signals


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["help"]:
        words = [*words[1:2], "--help"]
    command = choose_command(words)
    if command == "serve":
        # Background checks must not take every core from the serving loop. NumPy reads this as it loads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # paho imports urllib.request but uses it only behind a proxy. The module loads 3 MB of HTTP and e-mail code.
        defer_import("urllib", "request")
    from surefix._base import SurefixError

    args = parse_command(command, words[1:])
    if command in _POSIX_COMMANDS and not _is_posix():
        return _fail(
            f"`surefix {command}` needs Linux or macOS. On Windows, run it in WSL or in Docker. "
            "`export`, `locate` and the Python library work here."
        )
    _set_up_output()
    try:
        args.run(args)
        sys.stdout.flush()
    except ModuleNotFoundError as missing:
        if (missing.name or "").partition(".")[0] not in _OFFLINE_LIBRARIES:
            raise
        return _fail(
            f"`surefix {command}` needs the offline side, surefix[calibrate], and {missing.name} is not "
            "installed. In the source folder, run: pip install '.[calibrate]', or '.[home]' to do without torch"
        )
    except SurefixError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("ran out of memory. Use a larger machine, or a smaller file.")
    except BrokenPipeError:
        # The program that reads stdout has closed the pipe, as `head` does. stdout is pointed at the null device,
        # because Python would otherwise fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130  # as a shell reports Ctrl-C
    return 0


def _set_up_output() -> None:
    """Send logs to stderr, and escape any character that the terminal cannot show instead of failing on it."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(message)s")
    for package in ("surefix", "surefix_calibrator", "surefix_export"):
        logging.getLogger(package).setLevel(logging.INFO)


def _is_posix() -> bool:
    """Return whether this system has POSIX file locks, as Linux and macOS do."""
    try:
        import fcntl  # noqa: F401
    except ImportError:
        return False
    return True


def _fail(message: str) -> int:
    print(f"surefix: {message}", file=sys.stderr)
    return 2
