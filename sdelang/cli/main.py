"""Running a command, and turning what goes wrong into one message."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from sdelang.cli.parser import build_parser
from sdelang.errors import SdelangError, SdelangWarning
from sdelang.terminal import SPELL, printable

_OUT_OF_MEMORY = "out of memory. Ask for less at once, or use --scan for large data."


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Files for other programs are UTF-8. An old console cannot show Σ, which is no reason to lose a fit.
        for_programs = (
            options.command in ("simulate", "forecast")
            or getattr(options, "latex", False)
            or getattr(options, "json", False)
        )
        sys.stdout.reconfigure(
            encoding="utf-8" if for_programs and not sys.stdout.isatty() else None, errors=SPELL
        )
    from sdelang.cli.inputs import as_flags

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SdelangWarning)
            from sdelang.cli import commands

            printed = getattr(commands, options.command)(options)
        sys.stdout.write(printed and printed.rstrip("\n") + "\n")
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (SdelangError, MemoryError) as error:
        from sdelang.cli.retry import line_to_try

        print(finished := getattr(error, "printed", ""), end="\n" if finished else "", flush=True)
        retry = line_to_try(error, options, sys.argv[1:] if arguments is None else arguments)
        print(f"sdelang: error: {as_flags(str(error)) or _OUT_OF_MEMORY}{retry}", file=sys.stderr)
        return 1
    except OSError as error:
        print(f"sdelang: error: {error.filename or 'the output'}: {error.strerror}.", file=sys.stderr)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        print(
            f"sdelang: error: an unexpected {type(error).__name__}: {printable(str(error))}. This is a fault of "
            "sdelang. Please report it with the command, and meanwhile try a simpler model or a part of the data.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("sdelang: interrupted", file=sys.stderr)
        return 130
    # A printed fit has its warnings among its notes already.
    for said in dict.fromkeys(as_flags(str(warning.message)) for warning in caught):
        if options.command != "fit" or options.json or options.latex or printable(said) not in printed:
            print(f"sdelang: warning: {said}", file=sys.stderr)
    return 0
