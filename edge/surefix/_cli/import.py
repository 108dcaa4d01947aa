"""`surefix import` converts ESPresense-companion's config to a site file."""  # noqa: N999 (named for its command)

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

import msgspec

from surefix._base import InputError, check_writable, read_limited, write_atomically
from surefix_calibrator._companion import LARGEST_FILE, read_companion
from surefix_calibrator._toml_text import toml_text

EXAMPLE = "surefix import config.yaml -o site.toml"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument("file", type=Path, help="ESPresense-companion's config.yaml.")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("site.toml"), help="The site file to write (default: site.toml)."
    )


def run(args: Namespace) -> None:
    """Write the site file, and say what it holds and what to do next."""
    check_writable(args.output, [args.file])
    imported = read_companion(read_limited(args.file, LARGEST_FILE), args.file)
    site = imported.site
    content = toml_text(msgspec.to_builtins(site)).encode()
    # A site file is edited by hand, so an import must not replace one.
    if args.output.exists() and args.output.read_bytes() != content:
        raise InputError(f"{args.output}: exists already. Remove it, or name another file with -o.")
    write_atomically(args.output, content)
    for note in imported.notes:
        print(note)
    georeference = "a georeference" if site.georeference else "no georeference"
    print(
        f"Wrote {args.output}: {len(imported.bounds)} floor(s), {len(site.rooms)} room(s), "
        f"{len(site.receivers)} receiver(s) and {georeference}."
    )
    print(f"For a model with no survey, run: surefix export --site {shlex.quote(str(args.output))} -o site.surefix")
