"""What the manual of the last release shows keeps its name, but for what CHANGELOG.md names.

To record a release, run this file with it on the path: ``python test_released_interface.py > COMMIT.txt``.
"""

import inspect
from pathlib import Path

import typer

import wrapomics as wo
from wrapomics.cli import _app

MODULES = (wo, wo.pp, wo.tl, wo.pl, wo.get, wo.datasets, wo.theory, wo.estimators, wo.transforms, wo.accessor)
# Each of these has an upgrade step in CHANGELOG.md.
DELETED_NAMES = {
    "wo.Modules.project",
    "wo.MacroPCAResult.transform",
    "wo.PCAResult.transform",
    "wo.PowerResult.transform",
}
DELETED_OPTIONS = {"keep", "strata_key", "--strata", "--keep", "--covariate"}
DELETED_OPTIONS_OF = {"wo.tl.sample_qc": {"groupby"}}


def parameters(function):
    """The names of the parameters, with a ``*`` after those that can be given by position."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    positional = [p.name for p in found if p.kind is p.POSITIONAL_OR_KEYWORD]
    return [*positional, "*", *(p.name for p in found if p.kind is p.KEYWORD_ONLY)]


def members(name, item):
    """A class's fields and properties, and then its own methods with their parameters."""
    ours = [base for base in item.__mro__ if base.__module__.startswith("wrapomics")]
    keys = {key for base in ours for key in vars(base)}
    if not hasattr(item, "get_params"):  # an estimator's fields are its parameters
        keys |= {key for base in ours for key in inspect.get_annotations(base)}
    keys = sorted(key for key in keys if key[0] != "_" and not key.endswith("_request"))
    methods = [key for key in keys if inspect.isfunction(getattr(item, key, None))]
    yield f"{name}.attributes", ["*", *(key for key in keys if key not in methods)]
    yield from ((f"{name}.{key}", parameters(getattr(item, key))) for key in methods)


def interface():
    """The public names with their parameters, and the commands with their flags."""
    found = {}
    for module in MODULES:
        for key in module.__all__:
            name, item = f"{module.__name__.replace('wrapomics', 'wo')}.{key}", getattr(module, key)
            is_called = inspect.isfunction(item) or module in (wo.estimators, wo.transforms)
            found[name] = parameters(item) if is_called else ["*"]
            if inspect.isclass(item):
                found.update(members(name, item))
    for name, command in typer.main.get_command(_app).commands.items():
        flags = [flag for option in command.params for flag in (*option.opts, *option.secondary_opts)]
        found[f"wrapomics {name}"] = ["*", *(flag for flag in flags if flag.startswith("-"))]
    return found


def test_every_name_parameter_and_flag_remains():
    current, lost = interface(), []
    for line in Path(__file__).with_name("9ad2e1d.txt").read_text("utf-8").splitlines():
        name, listed = line.split(": ")
        if name in DELETED_NAMES:
            continue
        if name not in current:
            lost.append(name)
            continue
        released, today = listed.split(), current[name]
        kept = set(released) - DELETED_OPTIONS - DELETED_OPTIONS_OF.get(name, set())
        lost += [f"{name}: {each}" for each in sorted(kept - set(today))]
        for place, each in enumerate(released[: released.index("*")]):
            if each in kept and each not in today[: today.index("*")][place : place + 1]:
                lost.append(f"{name}: the position of {each}")
    assert lost == []


if __name__ == "__main__":
    print("\n".join(f"{name}: {' '.join(listed)}" for name, listed in interface().items()))
