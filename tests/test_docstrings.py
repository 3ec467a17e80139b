"""Each public name's docstring lists its arguments and has an example, and that example runs."""

import doctest
import inspect
import re
from functools import cached_property

import matplotlib.pyplot as plt
import pytest

import gbfilter as gb
from gbfilter.diagnostics.checks.backtest import Backtest
from gbfilter.engine.state import State
from gbfilter.parameters.estimates.estimate import Estimate

RETURNED = (gb.Result, gb.Reference, gb.Plan, Backtest, Estimate, State)
"""The classes that users get, and do not build."""


def public_names():
    for module in (gb, gb.models, gb.distributions, gb.extend):
        yield from ((name, getattr(module, name)) for name in module.__all__)
    yield from ((kind.__name__, kind) for kind in RETURNED)
    for kind in (gb.Filter, gb.Result, gb.MAP, gb.MCMC, gb.SMC, Backtest):
        for name, value in inspect.getmembers(kind):
            if name[0] != "_" and (
                callable(value) or isinstance(value, property | cached_property)
            ):
                yield f"{kind.__name__}.{name}", value
    yield "Estimate.summary", Estimate.summary


PUBLIC = {name: value for name, value in public_names() if not inspect.ismodule(value)}


def arguments_of(value):
    is_fault = inspect.isclass(value) and issubclass(value, Exception)
    is_base = value in (getattr(gb.extend, name) for name in gb.extend.__all__)
    if not callable(value) or is_fault or is_base or value in RETURNED:
        return []
    return [name for name in inspect.signature(value).parameters if name != "self"]


def test_each_docstring_lists_its_arguments_and_has_an_example():
    missing = []
    for name, value in PUBLIC.items():
        text = inspect.cleandoc(value.__doc__)
        listed = re.findall(r"^    \**(\w+): ", text, re.MULTILINE)
        missing += [f"{name}: {x}" for x in arguments_of(value) if x not in listed]
        missing += [] if "Examples:\n    >>>" in text else [f"{name}: an example"]
    assert missing == []


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_and_prints_what_it_says(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert (failed, tried > 0) == (0, True)
