"""Check the docstring of every public object with numpydoc.

Any arguments are prefixes of the names to check, with or without "lqreg.":

    python tools/check_docstrings.py plot Summary.contrast
"""

import inspect
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate
from sklearn.base import BaseEstimator

import lqreg

WAIVED = {
    "GL01": "The summary starts right after the quotes, as everywhere in the source.",
    "ES01": "The summary is often all there is to say.",
}
WAIVED_EXCEPT_ON_ESTIMATORS = {
    "SA01": "A method or a small function seldom has a relative to point to.",
    "EX01": "The estimators' examples and the manual show the rest in use.",
}
WAIVED_ON_RESULTS = {"PR01": "Users never construct a result; its fields are under Attributes."}


def is_ours(obj: Any) -> bool:
    package, _, _ = getattr(obj, "__module__", "").partition(".")
    return package == "lqreg"


def is_estimator(obj: Any) -> bool:
    return inspect.isclass(obj) and issubclass(obj, BaseEstimator)


def is_result(obj: Any) -> bool:
    return inspect.isclass(obj) and (issubclass(obj, tuple) or obj is lqreg.Summary)


def exported(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """Yield lqreg's own objects in ``__all__``, and those of the modules in it."""
    for name in module.__all__:
        obj = getattr(module, name)
        if inspect.ismodule(obj):
            yield from exported(obj)
        elif is_ours(obj):
            yield f"{module.__name__}.{name}", obj


def members(obj: Any) -> Iterator[str]:
    """Yield the public methods and properties that lqreg wrote, in the class or in a base."""
    cls = obj if inspect.isclass(obj) else type(obj)  # a scorer is an instance
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        # Unwrap a property, a class method, or lqreg's cached_property.
        for wrapped in ("fget", "__func__", "compute"):
            member = getattr(member, wrapped, member)
        if not name.startswith("_") and inspect.isfunction(member) and is_ours(member):
            yield name


def public_objects() -> Iterator[tuple[str, Any]]:
    """Yield each object and its members, under the shortest name that it is exported by."""
    names: dict[Any, str] = {}
    for name, obj in exported(lqreg):
        names[obj] = min(names.get(obj, name), name, key=len)
    for obj, name in names.items():
        yield name, obj
        for member in members(obj):
            yield f"{name}.{member}", getattr(obj, member)


def waived_codes(obj: Any) -> set[str]:
    codes = set(WAIVED)
    if not is_estimator(obj):
        codes.update(WAIVED_EXCEPT_ON_ESTIMATORS)
    if is_result(obj):
        codes.update(WAIVED_ON_RESULTS)
    return codes


def unstated_attributes(obj: Any, doc: NumpyDocString) -> Iterator[str]:
    """Estimators and results list their attributes, and a named tuple lists exactly its fields."""
    attributes = [entry.name for entry in doc["Attributes"]]
    if (is_estimator(obj) or is_result(obj)) and not attributes:
        yield "No Attributes section found"
    elif is_result(obj) and hasattr(obj, "_fields") and attributes != list(obj._fields):
        yield f"Attributes must list the fields {obj._fields}, in that order"


def unstated_defaults(obj: Any, doc: NumpyDocString) -> Iterator[str]:
    """A parameter's type ends with the default that the signature gives it."""
    if not doc["Parameters"] or not callable(obj):
        return
    arguments = inspect.signature(obj).parameters
    for entry in doc["Parameters"]:
        argument = arguments.get(entry.name)
        if argument is None or argument.default is inspect.Parameter.empty:
            continue
        ending = "default=" + repr(argument.default).replace("'", '"')
        if not entry.type.endswith(ending):
            yield f'The type of parameter "{entry.name}" must end with {ending}'


def problems(name: str, obj: Any) -> Iterator[str]:
    """Yield numpydoc's findings, and the defaults and fields that are left unstated."""
    try:
        errors = validate(name)["errors"]
    except ValueError as error:  # numpydoc cannot parse a section
        yield str(error)
        return
    waived = waived_codes(obj)
    for code, message in errors:
        if code not in waived:
            yield f"{code} {message}"

    doc = NumpyDocString(inspect.getdoc(obj) or "")
    yield from unstated_attributes(obj, doc)
    yield from unstated_defaults(obj, doc)


def main(prefixes: list[str]) -> int:
    """The exit status is 1 if there are problems, and 2 if a prefix matches nothing."""
    objects = dict(public_objects())
    starts = tuple(f"lqreg.{prefix.removeprefix('lqreg.')}" for prefix in prefixes)
    for start in starts:
        if not any(name.startswith(start) for name in objects):
            print(f"No public name starts with {start}.")
            return 2

    chosen = [name for name in objects if not starts or name.startswith(starts)]
    n_problems = 0
    for name in chosen:
        for problem in problems(name, objects[name]):
            print(f"{name}: {problem}")
            n_problems += 1
    print(f"{n_problems} problem(s) in {len(chosen)} docstring(s).")
    return 1 if n_problems else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
