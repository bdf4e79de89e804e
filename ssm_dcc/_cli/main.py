"""The entry point: exit statuses, messages and Ctrl-C."""

import atexit
import gc
import os
import shlex
import signal
import sys
import tempfile
import threading
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from ssm_dcc._cli import examples
from ssm_dcc._cli.arguments import in_flags, make_parser
from ssm_dcc._dependencies import require_particles
from ssm_dcc._errors import WorkerLostError

WORKERS_LOST = 1
BAD_INPUT = 2
INTERRUPTED = 130
GRACE_SECONDS = 1.2
"""After Ctrl-C, the time left for writing the checkpoint."""


def _example(args: Namespace) -> None:
    caution = examples.caution(args.name)
    if args.copy:
        command = examples.copy(args.name, Path(), args.seed)
        print(f"Copied {command[1]} and {command[2]}. {caution}".strip(), "Edit them, and run:")
        print(f"  ssm-dcc {shlex.join(command)} --n-draws auto --report report.html")
        return
    from ssm_dcc._cli.running import run

    args.report = args.report or examples.unused_report_path(args.name)
    with tempfile.TemporaryDirectory() as folder:
        table = make_parser().parse_args(examples.copy(args.name, Path(folder), args.seed))
        given = {name: value for name, value in vars(args).items() if value is not None}
        run(Namespace(**vars(table) | given))
    if caution:
        print(f"\n{caution}", file=sys.stderr if args.json else sys.stdout)


def _stop_now(checkpoint: str | None) -> NoReturn:
    """Exits without waiting for a kernel, a compilation or a worker process."""
    try:
        advice = "The same command goes on from here." if checkpoint else "See --checkpoint."
        print(f"\nssm-dcc: stopped. {advice}", file=sys.stderr, flush=True)
        if psutil := sys.modules.get("psutil"):  # Without it, no worker has started.
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
    finally:
        os._exit(INTERRUPTED)


def execute(args: Namespace) -> int:
    try:
        if args.command != "compare" and not getattr(args, "copy", False):
            require_particles()
        if args.command == "example":
            _example(args)
        elif args.command == "compare":
            from ssm_dcc._cli import comparing

            comparing.run(args)
        else:
            from ssm_dcc._tables.size_limit import check_size

            for path in filter(None, [args.data, args.draws]):  # Before the slow imports.
                check_size(Path(path))
            from ssm_dcc._cli.running import run

            run(args)
    except BrokenPipeError:  # The reader of our output has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, WorkerLostError) as error:
        print(f"ssm-dcc: {in_flags(str(error))}", file=sys.stderr)
        return WORKERS_LOST if isinstance(error, WorkerLostError) else BAD_INPUT
    except MemoryError as error:
        print(f"ssm-dcc: Out of memory. {in_flags(str(error))}", file=sys.stderr)
        return BAD_INPUT
    except ModuleNotFoundError as error:
        if error.name != "particles":
            raise
        print(f"ssm-dcc: {error}", file=sys.stderr)
        return BAD_INPUT
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # The process is ours, and its imports make many objects that last.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    args = make_parser().parse_args(argv)
    # Compiled code may swallow the exception, or take long to return, so a timer backs it up.
    timer = threading.Timer(GRACE_SECONDS, _stop_now, [args.checkpoint])

    def interrupt(*_: Any) -> None:
        if not timer.is_alive():
            timer.start()
            raise KeyboardInterrupt

    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        return execute(args)
    finally:
        if timer.is_alive():
            _stop_now(args.checkpoint)
        signal.signal(signal.SIGINT, previous)
