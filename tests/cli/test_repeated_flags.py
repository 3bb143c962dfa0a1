"""A flag that is given twice adds up, or is refused."""

import click
import numpy as np
import pytest

import jnll
from jnll.cli import commands, main
from tests.support import CASES, FORMATS

OPTIONS = [
    pytest.param(command, option, id=f"{name} {option.opts[-1]}")
    for name, command in commands.commands.items()
    for option in command.params
    if isinstance(option, click.Option)
]


def received(command, words, monkeypatch):
    """What the command's function is called with. It does not run."""
    monkeypatch.setattr(command, "callback", lambda **given: given)
    for parameter in command.params:
        monkeypatch.setattr(parameter, "required", False)
    return commands.main([command.name, *words], standalone_mode=False)


@pytest.mark.parametrize(("command", "option"), OPTIONS)
def test_every_option_twice(command, option, monkeypatch):
    values = ["0.125", "0.375"] if option.type is click.FLOAT else ["first=1:2", "second=3:4"]
    first, second = ([] if option.is_flag else [value] for value in values)
    words = [option.opts[0], *first, (option.opts + option.secondary_opts)[-1], *second]
    if option.multiple:
        given = str(received(command, words, monkeypatch)[option.name])
        assert all(value.partition("=")[0] in given for value in values)
    else:
        with pytest.raises(click.UsageError, match=f"{option.opts[0]}.* only once"):
            received(command, words, monkeypatch)
    if (option.metavar or "").startswith("NAME="):
        with pytest.raises(jnll.InputError, match=f"{option.opts[0]} gives a twice"):
            received(command, [option.opts[0], "a=1:2", option.opts[0], "a=3:4"], monkeypatch)


def test_two_targets_are_both_fitted(tmp_path):
    table = CASES / "several_outputs.csv"
    flags = "--target mass --target sag --inputs wall,span --inputs load --inputs temp --effort quick"
    rows = np.genfromtxt(table, delimiter=",", names=True)
    x = np.column_stack([rows[name] for name in ("wall", "span", "load", "temp")])
    with pytest.raises(SystemExit) as ending:
        main(["fit", str(table), *flags.split(), "-o", str(tmp_path / "model.jnll")])
    assert ending.value.code == 0
    samples = jnll.load(tmp_path / "model.jnll").samples
    np.testing.assert_array_equal(np.c_[samples.x, samples.y], np.c_[x, rows["mass"], rows["sag"]])


def test_a_name_given_twice_in_other_capitals_is_refused():
    model = jnll.load(FORMATS / "v1-subspace-polynomial.jnll")
    with pytest.raises(jnll.InputError, match="'span' and 'SPAN' both name"):
        jnll.minimize(model, fixed={"span": model.bounds[0][0], "SPAN": model.bounds[1][0]})
