"""List the public names with their parameters, and the commands with their flags.

Run this file with a release on the path to record it: ``python tests/released/interface.py > NAME.json``.
"""

import inspect
import json
from importlib import import_module

import typer

import wrapomics as wo

MODULES = ("", ".pp", ".tl", ".pl", ".get", ".datasets", ".theory", ".estimators", ".transforms", ".accessor")


def parameters(function):
    """As ``name=default``, with ``*`` before a name that can only be a keyword."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.kind is not p.VAR_KEYWORD and p.name != "self"
    ]


def members(name, item):
    fields = {*getattr(item, "__dataclass_fields__", ()), *getattr(item, "_fields", ())}
    own = {key for base in item.__mro__ if base.__module__.startswith("wrapomics") for key in vars(base)}
    for key in sorted(key for key in own | fields if key[0] != "_" and not key.startswith("set_")):
        member = getattr(item, key, None)
        yield f"{name}.{key}", parameters(member) if inspect.isfunction(member) else []


def interface():
    found = {}
    for suffix in MODULES:
        module = import_module(f"wrapomics{suffix}")
        for key in module.__all__:
            name, item = f"wo{suffix}.{key}", getattr(module, key)
            is_called = inspect.isfunction(item) or suffix in {".estimators", ".transforms"}
            found[name] = parameters(item) if is_called else []
            if inspect.isclass(item):
                found.update(members(name, item))
    for name, command in typer.main.get_command(import_module(f"{wo.__name__}.cli")._app).commands.items():
        found[f"wrapomics {name}"] = ["*" + flag for option in command.params for flag in option.opts]
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in interface().items()) + "\n}")
