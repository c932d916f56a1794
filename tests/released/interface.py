"""List the public names with their parameters, and the commands with their flags.

Run this file with a release on the path to record it: ``python tests/released/interface.py > NAME.json``.
"""

import inspect
import json
import re
import typing
from importlib import import_module

import typer

import wrapomics as wo

MODULES = ("", "pp", "tl", "pl", "get", "datasets", "theory", "estimators", "transforms", "accessor", "io", "cli")
PROTOCOLS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__", "_repr_html_")
SKLEARN_METHODS = ("fit_transform", "get_feature_names_out", "get_params", "set_output", "set_params", "score")


def typed_keywords(function, parameter):
    """The keywords behind ``**options: Unpack[...]``. Their defaults are recorded with the function that gets them."""
    if not str(parameter.annotation).startswith("Unpack["):
        return []
    keywords = inspect.unwrap(function).__globals__[parameter.annotation[len("Unpack[") : -1]]
    return [f"*{name}=..." for name in typing.get_type_hints(keywords)]


def parameters(function):
    """As ``name=default``, with ``*`` before a name that can only be a keyword."""
    found = []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.VAR_KEYWORD:
            found += typed_keywords(function, p)
        elif p.name != "self":
            found.append(
                "*" * (p.kind is p.KEYWORD_ONLY) + p.name + ("" if p.default is p.empty else f"={p.default!r}")
            )
    return found


def documented_attributes(item):
    """The names under "Attributes" in a class's docstring, which an estimator has only once it is fitted."""
    section = re.search(r"^Attributes\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(item) or "", re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^\w[\w, ]*", section[1], re.MULTILINE) if section else []
    return {name.strip() for heading in headings for name in heading.split(",")}


def members(name, item):
    ours = [base for base in item.__mro__ if base.__module__.startswith("wrapomics")]
    keys = {key for base in ours for key in (*vars(base), *vars(base).get("__annotations__", ()))}
    keys = {key for key in keys if (key[0] != "_" or key in PROTOCOLS) and not key.endswith("_request")}
    if hasattr(item, "get_params"):  # an estimator keeps its options as attributes
        keys |= set(inspect.signature(item).parameters) | {key for key in SKLEARN_METHODS if hasattr(item, key)}
    for key in sorted(keys | documented_attributes(item)):
        member = getattr(item, key, None)
        is_method = inspect.isroutine(member) and callable(member)  # a cached property passes for a routine
        is_ours = is_method and member.__module__.startswith("wrapomics")
        yield f"{name}.{key}", parameters(member) if is_ours else []
    if hasattr(item, "_fields"):  # programs unpack these
        yield f"{name} as a tuple", list(item._fields)


def flags(command):
    """As ``*--flag``, and once more with its default."""
    for option in command.params:
        for flag in (*option.opts, *option.secondary_opts):
            yield f"*{flag}"
            if flag.startswith("--"):
                yield f"*{flag}={str(option.default)!r}"


def interface():
    found = {}
    for suffix in MODULES:
        path = f".{suffix}" if suffix else ""
        module = import_module(f"wrapomics{path}")
        for key in module.__all__:
            name, item = f"wo{path}.{key}", getattr(module, key)
            is_called = inspect.isfunction(item) or suffix in {"estimators", "transforms"}
            found[name] = parameters(item) if is_called else []
            if inspect.isclass(item):
                found.update(members(name, item))
    for name, command in typer.main.get_command(import_module(f"{wo.__name__}.cli")._app).commands.items():
        found[f"wrapomics {name}"] = list(flags(command))
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in interface().items()) + "\n}")
