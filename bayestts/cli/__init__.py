"""The command line: ``bayestts demo`` and ``bayestts fit``. See docs/command-line.md.

It adds no statistics of its own. ``options`` defines the flags, ``records`` turns them into binned
data, ``commands`` fits the model, and ``delivery`` prints and saves the results.
"""

from collections.abc import Sequence

from .._errors import DataError
from .options import parser
from .terminal import complain, plain_warnings

# The exit statuses. The last is the shell's usual one after Ctrl-C.
DONE = 0
FAILED = 2
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, or 2 after a message about what went wrong.

    Examples
    --------
    >>> main(["--version"])  # doctest: +ELLIPSIS
    bayestts ...
    0
    """
    try:
        args = parser().parse_args(argv)
        # Imported only now, so that --help does not wait for pandas.
        from .commands import run_demo, run_fit

        run = run_demo if args.command == "demo" else run_fit
        with plain_warnings():
            all_written = run(args)
    except SystemExit:  # after --help and --version
        return DONE
    except (DataError, OSError) as error:
        complain("error", error)
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    return DONE if all_written else FAILED
