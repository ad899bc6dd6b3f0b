"""List the public names and signatures: `python tests/public_api.py > tests/release-N.json`."""

import importlib
import inspect
import json

MODULES = (
    "",
    ".datasets",
    ".distributions",
    ".exceptions",
    ".inference",
    ".metrics",
    ".model_selection",
    ".plot",
)


def signature(function):
    """Each argument's name, kind and default."""
    arguments = []
    for name, argument in inspect.signature(function).parameters.items():
        default = None if argument.default is argument.empty else repr(argument.default)
        arguments.append([name, argument.kind.name, default])
    return arguments


def public_attributes(cls):
    """The names that lqreg's own classes give this one; scikit-learn makes those with "set_"."""
    owners = [owner for owner in reversed(cls.__mro__) if owner.__module__.startswith("lqreg")]
    return [name for owner in owners for name in vars(owner) if not name.startswith(("_", "set_"))]


def public_api():
    """The signature of each public name, or None for one that users do not call."""
    signatures = {}
    for suffix in MODULES:
        module = importlib.import_module(f"lqreg{suffix}")
        for name in module.__all__:
            member = getattr(module, name)
            path = f"{module.__name__}.{name}"
            # A Summary is made by `summary`, and a warning has no signature.
            is_called = callable(member) and name != "Summary" and not name.endswith("Warning")
            signatures[path] = signature(member) if is_called else None
            if inspect.isclass(member):
                for attribute in public_attributes(member):
                    value = getattr(member, attribute)
                    signatures[f"{path}.{attribute}"] = (
                        signature(value) if callable(value) else None
                    )
    return signatures


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_api().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
