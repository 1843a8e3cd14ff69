"""The `fixloop` process. It imports next to nothing until it can take Ctrl-C quietly."""

import os
import sys

from fixloop_cli.signals import INTERRUPTED, Signals


def main() -> None:
    """Runs the command in sys.argv, and exits with its status."""
    signals = Signals()
    status = 0
    try:
        try:
            signals.catch()
            status = _run()
        finally:
            signals.disarm()
    except BaseException:
        # An interrupt inside an import can come out as an error of any kind.
        if not signals.exit_status:
            raise
        print(INTERRUPTED, file=sys.stderr)
    sys.exit(signals.exit_status or status)


def _run() -> int:
    import atexit
    import gc

    from fixloop_cli.streams import StandardStreams

    streams = StandardStreams()
    # Starting a pool of threads takes longer than it saves on matrices this small.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Searching the imported modules for cycles, often and again at exit, takes a tenth of a build.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    from fixloop_cli.app import app

    status = 0
    try:
        app(prog_name="fixloop")
    except SystemExit as end:
        status = int(end.code or 0)
    return streams.finish(status)


def __getattr__(name: str) -> object:
    """`app`, the commands as a Typer application, is loaded when it is asked for."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from fixloop_cli.app import app

    return app
