"""The command's entry point, and how it fails."""

import io
import logging
import os
import sys
from typing import Annotated, NoReturn

import typer

import mogtorch
from mogtorch.cli.assess import assess
from mogtorch.cli.fit import fit
from mogtorch.cli.sample import sample
from mogtorch.cli.solve import solve
from mogtorch.terminal import printable

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
app.command()(fit)
app.command()(sample)
app.command()(solve)
app.command()(assess)


@app.callback(invoke_without_command=True)
def root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Small mixtures of Gaussians for thousands of variables at once, and decisions over them."""
    if version:
        print(f"mogtorch {mogtorch.__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def main() -> NoReturn:
    """Run the command. Whatever the user can mend is one line on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # The library says here when it is about to take a while.
    logger, handler = logging.getLogger("mogtorch"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("mogtorch: %(message)s"))
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)
    try:
        code = app(prog_name="mogtorch", standalone_mode=False)
        sys.stdout.flush()
    except mogtorch.Error as error:
        _fail(str(error), 1)
    except MemoryError:
        _fail("out of memory; give a smaller --memory or --memory-limit", 1)
    except (typer.Abort, KeyboardInterrupt):
        _fail("interrupted", 130)
    except BrokenPipeError:  # as after `| head`; the files are already written
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 0
    except Exception as error:
        # Typer's usage errors have no public base class that all its versions share.
        if not hasattr(error, "format_message"):
            raise
        _fail(f"{error.format_message()} (see --help)", 2)
    sys.exit(code or 0)


def _fail(message: str, code: int) -> NoReturn:
    print(f"mogtorch: error: {printable(message)}", file=sys.stderr)
    sys.exit(code)
