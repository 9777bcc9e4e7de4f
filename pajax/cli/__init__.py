"""The `pajax` command, for job arrays and instance files."""

import io
import os
import sys
from collections.abc import Sequence

import pajax
from pajax._text import SPELL_OUT
from pajax.cli.arguments import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    options = build_parser().parse_args(arguments)
    try:
        options.action(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader, such as head, has seen enough
        return 141
    except (ValueError, OSError, MemoryError, pajax.AnnealError) as error:
        print(f"pajax: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
