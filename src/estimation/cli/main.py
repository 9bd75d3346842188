"""The `estimation` command.

Commands come from the entry-point group `estimation.commands`. An entry is a function with typer
annotations, or a `typer.Typer` with sub-commands. A command reports a user's mistake by raising
`ValueError`, `OSError` or `RuntimeError`; set ESTIMATION_TRACEBACK=1 to see where it came from.
Compiled code is kept in the user's cache folder, or the one that ESTIMATION_CACHE names; an empty
value keeps none.
"""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Annotated, Any

import platformdirs
import typer

from .messages import EXPECTED_ERRORS, describe, note, wants_traceback


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command line `argv`, by default the process's own. Always raises `SystemExit`."""
    arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    os.environ.setdefault("ESTIMATION_CACHE", platformdirs.user_cache_dir("estimation"))
    # The matrices are small, and idle BLAS threads spin: on a busy machine, 20 times the work.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app = build_app(arguments[0])
        from ..io.output.atomic import guarding_inputs

        with guarding_inputs(), warnings.catch_warnings():
            if not wants_traceback():
                warnings.showwarning = _show_warning
            typer.main.get_command(app).main(arguments, prog_name="estimation")
    except BrokenPipeError:
        # The reader of our output has gone, as with `| head`; the flush at exit must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except Exception as error:
        if wants_traceback():
            raise
        if isinstance(error, EXPECTED_ERRORS):
            note(f"error: {describe(error)}")
        else:
            note(
                f"error: unexpected {type(error).__name__}: {error} "
                "(set ESTIMATION_TRACEBACK=1 for the details)"
            )
        sys.exit(1)


def build_app(invoked: str | None = None) -> typer.Typer:
    """Build the application. If `invoked` names a command, no other is imported."""
    app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback(context_settings={"help_option_names": ["-h", "--help"]})(_root)
    entries = {entry.name: entry for entry in metadata.entry_points(group="estimation.commands")}
    for name in [invoked] if invoked in entries else sorted(entries):
        try:
            command = entries[name].load()
        except Exception as error:
            loose = {"ignore_unknown_options": True, "allow_extra_args": True}
            app.command(name, context_settings=loose, add_help_option=False)(_broken(name, error))
            continue
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        print(metadata.version("estimation"))
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Estimate orientation, position and model parameters from sensor recordings."""


def _broken(name: str, error: Exception) -> Callable[[], None]:
    def command() -> None:
        raise RuntimeError(f"the command {name!r} failed to load: {error}") from error

    command.__doc__ = "Unavailable: it failed to load."
    return command


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"warning: {message}")
