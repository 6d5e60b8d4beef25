"""Describe the public names. After a release: python tests/public_api.py > tests/public_api.json"""

import dataclasses
import inspect
import json

import branchfilter as bf

FOREIGN_BASES = ("BaseEstimator", "TransformerMixin", "ConvergenceWarning")


def arguments(function):
    """Each argument as [name, kind, default]; the default is None if it is required."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]


def is_ours(value):
    return getattr(value, "__module__", "").startswith("branchfilter")


def describe_class(kind):
    """Yield the constructor, bases, methods and attributes that this package gives a class."""
    if is_ours(kind.__init__):
        yield "", arguments(kind.__init__)
    for base in kind.__mro__[1:-1]:
        names = bf.__all__ if is_ours(base) else FOREIGN_BASES
        if base.__name__ in names or base.__module__ == "builtins":
            yield f" is a {base.__module__.partition('.')[0]} {base.__name__}", None
    names = {name for base in kind.__mro__ if is_ours(base) for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(names):
        if not name.startswith("_") or name in ("__len__", "__getitem__"):
            member = inspect.getattr_static(kind, name, None)
            yield f".{name}", arguments(member) if inspect.isfunction(member) else None


def public_api():
    named = {name: getattr(bf, name) for name in bf.__all__}
    named |= {f"catalog.{name}": getattr(bf.catalog, name) for name in bf.catalog.__all__}
    for name, value in vars(bf.exceptions).items():
        if is_ours(value) and not name.startswith("_"):
            named[f"exceptions.{name}"] = value
    found = {}
    for name, value in named.items():
        found[name] = arguments(value) if inspect.isfunction(value) else None
        for suffix, member in describe_class(value) if inspect.isclass(value) else ():
            found[name + suffix] = member
    return found


if __name__ == "__main__":
    lines = (f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in public_api().items())
    print("{\n" + ",\n".join(lines) + "\n}")
