"""The command line. JAX is imported only once a command runs, so that `--help` is instant."""

import sys
import warnings

import click

from jnll.cli import answers, comparing, designing, fitting
from jnll.cli.jax_setup import set_up_jax
from jnll.cli.output import say
from jnll.errors import InputError, JnllWarning


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="jnll")
def commands() -> None:
    """Turn a few runs of an expensive simulation into a cheap, accurate model.

    Try `jnll demo`, then `jnll fit runs.csv -o model.jnll` and `jnll predict model.jnll new.csv`.
    """


for command in (fitting.demo, fitting.fit, comparing.compare, *answers.COMMANDS, *designing.COMMANDS):
    commands.add_command(command)


def main(arguments: list[str] | None = None) -> None:
    set_up_jax()
    with warnings.catch_warnings():
        warnings.simplefilter("always", JnllWarning)
        warnings.showwarning = lambda message, *_: say(f"Warning: {message}", error=True)  # type: ignore[assignment]
        try:
            sys.exit(commands.main(arguments, "jnll", standalone_mode=False) or 0)
        except InputError as error:
            say(f"Error: {error}", error=True)
            sys.exit(2)
        except click.ClickException as error:
            error.show()
            sys.exit(error.exit_code)
        except click.Abort:
            say("Interrupted.", error=True)
            sys.exit(130)
