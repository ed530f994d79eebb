"""The `jaxvel` command."""

import _thread
import atexit
import gc
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import jaxvel
from jaxvel.app.commands.compare import compare
from jaxvel.app.commands.export import export
from jaxvel.app.commands.info import info
from jaxvel.app.commands.init import init
from jaxvel.app.commands.invert import invert
from jaxvel.app.commands.migrate import migrate
from jaxvel.app.commands.process import process
from jaxvel.app.commands.redatum import redatum
from jaxvel.app.commands.replace import replace
from jaxvel.app.commands.run import run
from jaxvel.app.commands.velan import velan
from jaxvel.app.compiling import UNREADABLE, cache_compilations, favour_quick_compilation, repair
from jaxvel.app.console import say, warn
from jaxvel.errors import InputError

COMMANDS = (
    invert,
    run,
    info,
    init,
    process,
    export,
    compare,
    redatum,
    migrate,
    velan,
    replace,
)
BAD_INPUT, BAD_USAGE, INTERRUPTED = 1, 2, 130
# Some versions of typer bring their own click, and export only this subclass of its UsageError.
_UsageError: Any = typer.BadParameter.__base__

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})
for _command in COMMANDS:
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxvel {jaxvel.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Macro velocity models from seismic shot records."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    favour_quick_compilation()
    cache_compilations()
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)  # tracing makes millions of small objects that all stay alive
    hook, sys.unraisablehook = sys.unraisablehook, _repeat_interrupt
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("always", UNREADABLE)
            warnings.filterwarnings("ignore", "Error writing persistent compilation")
            command = typer.main.get_command(app)
            return command.main(words, prog_name="jaxvel", standalone_mode=False) or 0
    except _UsageError as error:
        where = error.ctx.command_path if error.ctx else "jaxvel"
        say(f"error: {error.format_message()} See `{where} --help`.")
        return BAD_USAGE
    except InputError as error:
        say(f"error: {error}")
    except OSError as error:
        say(f"error: {error}; check the path, its permissions and the free space")
    except MemoryError:
        say("error: out of memory; use fewer shots, or a machine with more")
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    finally:
        sys.unraisablehook = hook
        gc.set_threshold(*thresholds)
        atexit.register(gc.freeze)  # a search through those objects at exit would take a second
    return BAD_INPUT


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not repair(str(message)):
        warn(message)


def _repeat_interrupt(lost: Any) -> None:
    """Python drops a Ctrl-C that lands in a finaliser, such as JAX's garbage-collection hook."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)
