"""The command line. JAX is imported only once a command runs, so that `--help` is instant."""

import sys
import warnings
from collections import Counter
from contextlib import suppress
from functools import cache

import click

from jnll.cli import answers, comparing, designing, fitting, studies, uncertainty
from jnll.cli.jax_setup import repaired, set_up_jax
from jnll.cli.output import say
from jnll.errors import InputError, JnllWarning


class _Commands(click.Group):
    """Refuses a second use of any flag that takes one value, of which click would keep only the last."""

    def resolve_command(self, context: click.Context, arguments: list[str]) -> tuple:
        name, command, rest = super().resolve_command(context, arguments)
        if command is not None:
            own = click.Context(command, context, name)
            for option, count in Counter(command.make_parser(own).parse_args(list(rest))[2]).items():
                if count > 1 and not option.multiple:
                    raise click.UsageError(f"Give {'/'.join(option.opts + option.secondary_opts)} only once.", own)
        return name, command, rest


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="jnll")
def commands() -> None:
    """Turn a few runs of an expensive simulation into a cheap, accurate model.

    Try `jnll demo`, then `jnll fit runs.csv -o model.jnll` and `jnll predict model.jnll new.csv`.
    """


for module in (answers, comparing, designing, fitting, studies, uncertainty):
    for command in vars(module).values():
        if isinstance(command, click.Command):
            commands.add_command(command)


def main(arguments: list[str] | None = None) -> None:
    warn = cache(lambda message: say(f"Warning: {message}", error=True))  # each only once
    with warnings.catch_warnings():
        warnings.simplefilter("always", JnllWarning)
        warnings.filterwarnings("always", "Error reading persistent")
        warnings.showwarning = lambda message, *_: repaired(str(message)) or warn(str(message))  # type: ignore[assignment]
        set_up_jax()
        try:
            code = commands.main(arguments, "jnll", standalone_mode=False, windows_expand_args=False)
            sys.stdout.flush()
            sys.exit(code or 0)
        except OSError as error:
            if not isinstance(error, BrokenPipeError):  # a reader such as head has all that it wants
                say(f"Error: {error.strerror or error}, in {error.filename or 'writing the output'}.", error=True)
            with suppress(OSError):
                sys.stdout.close()  # or Python would fail again as it ends
            sys.exit(2)
        except InputError as error:
            say(f"Error: {error}", error=True)
            sys.exit(2)
        except click.ClickException as error:
            error.show()
            sys.exit(error.exit_code)
        except click.Abort:
            say("Interrupted.", error=True)
            sys.exit(130)
