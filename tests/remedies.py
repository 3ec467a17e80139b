"""Follow the advice of each refusal that a test provokes, and report any that is refused in turn.

A remedy counts if it names a choice: a solver, a divergence, a noise rule or a way to fit. The call
is made again with that choice, and is stopped where it would compile the filter.
"""

import contextlib
import copy
import dataclasses
import functools
import io
import itertools
import re
import warnings
from unittest import mock

import jax

import gbfilter as gb
from gbfilter.compat.jax_state import inside_transformation
from gbfilter.engine.checks import nan_causes
from gbfilter.runtime import compiling

CALLS = {
    gb.Filter: ["explain", "run", "smooth", "run_many", "forecast", "backtest", "most_likely",
                "reference", "log_likelihood"],
    gb.MAP: ["run"],
    gb.MCMC: ["run"],
    gb.SMC: ["run"],
}  # fmt: skip
ADVICE = re.compile(r"\b(use|fit|leave|try|pass|have particles)\b.*", re.IGNORECASE | re.DOTALL)
OBJECT = re.compile(r"gb\.(?!Filter)([A-Z]\w+)(\((?:[^()]|\([^()]*\))*\))?")
LEFT_OUT = re.compile(r"[Ll]eave (?:out )?`(solver|noise|divergence)`")
DEFAULTS = {"solver": None, "noise": None, "divergence": gb.KL()}


class AcceptedError(BaseException):
    """The call got as far as compiling."""


def remedies(message):
    """Each remedy in a message, as the choices that it changes."""
    for clause in re.split(
        r"\. |; |,? or (?=[a-z]+ )|\n", message.partition("In the model, at")[0]
    ):
        if not (advice := ADVICE.search(clause)):
            continue
        options = {name: [DEFAULTS[name]] for name in LEFT_OUT.findall(advice[0])}
        for name, arguments in OBJECT.findall(advice[0]):
            if getattr(gb, name) in CALLS:
                options.setdefault("fit", []).append(getattr(gb, name))
                continue
            chosen = eval(f"gb.{name}{arguments or '()'}")
            kind = "solver" if isinstance(chosen, gb.extend.Solver) else "noise"
            options.setdefault(kind, []).append(chosen)
        if names := re.findall(r'divergence="(\w+)"', advice[0]):
            options["divergence"] = [gb.divergences.resolve(name) for name in names]
        if "no noise rule" in advice[0]:
            options["noise"] = [None]
        for values in itertools.product(*options.values()) if options else ():
            yield dict(zip(options, values, strict=True))


def follow(owner, method, args, kwargs, remedy):
    """Make the call again with a remedy. Return the refusal that it meets, if any."""
    changes, setup = dict(remedy), owner._setup
    fit, solver = changes.pop("fit", None), changes.pop("solver", setup.solver)
    owner = gb.Filter(setup.program) if fit else copy.copy(owner)
    scoring = setup.scoring._replace(**changes)
    owner._setup = dataclasses.replace(setup, solver=solver, scoring=scoring)
    if fit:
        skipped = {"explain": 0, "forecast": 2, "backtest": 2}.get(method, 1)
        owner, method, args = fit(owner), "run", (jax.random.key(0), *args[skipped:])
    compile_ = compiling._compile

    def checks_only(fn, *rest):
        if fn.__module__ != nan_causes.__name__:
            raise AcceptedError
        return compile_(fn, *rest)

    with (
        mock.patch.object(compiling, "_compile", checks_only),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(AcceptedError, gb.DataError),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            getattr(type(owner), method).__wrapped__(owner, *args, **kwargs)
        except gb.ModelError as refusal:
            return refusal
    return None


@contextlib.contextmanager
def following_every_remedy():
    """A scope that yields a list, and adds to it each remedy that turns out not to work."""
    failures = []

    def watched(call):
        @functools.wraps(call)
        def wrapper(owner, /, *args, **kwargs):
            try:
                return call(owner, *args, **kwargs)
            except gb.ModelError as error:
                for remedy in () if inside_transformation() else remedies(str(error)):
                    if refusal := follow(owner, call.__name__, args, kwargs, remedy):
                        failures.append(f"{error}\n\nBut {remedy} gives: {refusal}")
                raise

        # A warning names the first frame outside the package, which is to be the test's own.
        wrapper.__code__ = wrapper.__code__.replace(co_filename=gb.__file__)
        return wrapper

    with contextlib.ExitStack() as patches:
        for kind, methods in CALLS.items():
            for name in methods:
                patches.enter_context(mock.patch.object(kind, name, watched(getattr(kind, name))))
        yield failures
