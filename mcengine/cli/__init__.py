"""The `mcengine` command. Each subcommand imports what it needs when it runs, so that `--help` stays quick."""

import errno
import gc
import logging
import os
import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from mcengine._version import __version__
from mcengine.cli import calibrate, checks, compile, examples, results, run
from mcengine.errors import InputError, RunError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    run.run,
    calibrate.calibrate,
    results.show,
    results.report,
    checks.status,
    checks.verify,
    examples.examples,
):
    app.command()(command)
app.command("compile")(compile.compile_kernels)

_log = logging.getLogger("mcengine")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"mcengine {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Monte Carlo and calibration for structural credit risk.

    Start with `mcengine examples`. A scenario is a TOML file that describes a study. A store is the folder, such as
    X.zarr, in which a run saves its results.

    Exit status: 0 done, 2 bad input, 1 anything else, 130 interrupted.
    """


class _Messages(logging.Handler):
    """Looks up standard error for each message, since a progress bar swaps it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.capitalize()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def _log_warning(message: Any, *_: Any, **__: Any) -> None:
    _log.warning("%s", message)


def _print_any_name(stream: Any, errors: str) -> None:
    """Windows gives a file or a pipe a code page, which lacks most of the letters that firms' names can have."""
    is_chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
    stream.reconfigure(encoding=stream.encoding if is_chosen else "utf-8", errors=errors)


def _is_closed_pipe(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (
        os.name == "nt" and error.errno == errno.EINVAL and not error.filename
    )


def main() -> None:
    _log.handlers, _log.propagate = [_Messages()], False
    _log.setLevel(logging.INFO)
    warnings.showwarning = _log_warning
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's notice stops us as Ctrl-C does
    _print_any_name(sys.stdout, errors="replace")
    _print_any_name(sys.stderr, errors="backslashreplace")
    gc.set_threshold(50_000)  # imports make many objects and little garbage
    try:
        app(prog_name="mcengine", windows_expand_args=False)  # a pattern of files is for us to read
    except (InputError, RunError) as error:
        _log.error("%s", str(error).strip())
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        if not _is_closed_pipe(error):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    finally:
        gc.freeze()  # spares a full collection at exit
