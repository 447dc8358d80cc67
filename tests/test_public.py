"""The public names are a promise. `public.txt` lists them, with their signatures.

Lines may be added to it, and a line may gain a keyword that has a default. Nothing else may change.
`python -m tests.test_public > tests/public.txt` writes it.
"""

import argparse
import inspect
import re
from pathlib import Path

import pytest

import hawkes_ppl as hp
from hawkes_ppl.cli import build_parser

ROOT = Path(__file__).parents[1]
MODULES = {"hp": hp} | {
    f"hp.{name}": getattr(hp, name) for name in hp.__all__ if inspect.ismodule(getattr(hp, name))
}
# The package makes these, so their constructors are no part of the promise.
RESULTS = [
    "Attribution",
    "Calibration",
    "Fit",
    "Forecast",
    "GibbsState",
    "Imputation",
    "ImputerState",
]
RESULTS += ["Backtest", "Diagnosis", "Finding", "PredictiveCheck", "Residuals", "SamplerComparison"]


def signature(function):
    def bare(parameter):
        default = parameter.default
        default = "..." if inspect.isfunction(default) else default
        default = default.__name__ if inspect.ismodule(default) else default
        return parameter.replace(annotation=parameter.empty, default=default)

    kept = inspect.signature(function).parameters.values()
    return str(inspect.Signature([bare(p) for p in kept if p.name != "self" and p.name[0] != "_"]))


def members(kind):
    inherited = dir(hp.models.Model) if hp.models.Model in kind.__mro__[1:] else ()
    own = [base for base in kind.__mro__ if base.__module__.startswith("hawkes_ppl")]
    names = {n for base in own for n in (*vars(base), *inspect.get_annotations(base))}
    return sorted(n for n in names if (n[0] != "_" or n == "__call__") and n not in inherited)


def described(name, thing):
    if not inspect.isclass(thing):
        yield name + (signature(thing) if callable(thing) and name != "hp.models.Params" else "")
        return
    made = thing.__name__ in RESULTS or issubclass(thing, BaseException)
    yield name + ("" if made else signature(thing))
    for member in members(thing):
        value = getattr(thing, member, None)
        yield f"{name}.{member}" + (
            signature(value) if inspect.isroutine(value) and callable(value) else ""
        )


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        for action in parser._actions[1:]:
            choices = " {" + ",".join(action.choices) + "}" if action.choices else ""
            yield f"hawkes-ppl {name} {' '.join(action.option_strings) or action.metavar}{choices}"


def public():
    for prefix, module in MODULES.items():
        for name in module.__all__:
            thing = getattr(module, name)
            if module is not hp and getattr(hp, name, None) is thing:
                yield f"{prefix}.{name} is hp.{name}"
            else:
                yield from described(f"{prefix}.{name}", thing)
    yield from flags()


def test_the_public_names_and_their_signatures_are_those_listed():
    assert list(public()) == Path(__file__).with_name("public.txt").read_text().splitlines()


@pytest.mark.parametrize("prefix", MODULES)
def test_every_public_name_has_a_docstring(prefix):
    things = [getattr(MODULES[prefix], name) for name in MODULES[prefix].__all__]
    things += [getattr(x, n, None) for x in things if inspect.isclass(x) for n in members(x)]
    described = (x for x in things if callable(x) or isinstance(x, property))
    assert [x for x in described if not inspect.getdoc(x)] == []


def test_what_users_read_and_copy_uses_public_names_only():
    patterns = (
        "notebooks/*.ipynb",
        "examples/*.py",
        "docs/**/*.md",
        "models/*/*.md",
        "models/*/*.py",
        "inference/*.py",
    )
    paths = [path for pattern in patterns for path in ROOT.glob(pattern)]
    private = r"(?:from|import) hawkes_ppl\.(?!models import)[\w.]+|\w[\])]?\._[a-z]\w*"
    assert len(paths) > 20
    assert [(p.name, x) for p in paths for x in re.findall(private, p.read_text())] == []


if __name__ == "__main__":
    print(*public(), sep="\n")
