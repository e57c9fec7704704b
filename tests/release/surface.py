"""What a program can be written against: functions, classes, flags and node fields.

Run with a release on the path, it prints that release's record, such as surface_0.1.json.
"""

import argparse
import dataclasses
import inspect
import json

import dipy_sc
import dipy_sc.io
import nipype_interfaces
from dipy_sc.cli._parser import build


def _argument(place, parameter):
    if parameter.kind == parameter.VAR_POSITIONAL:
        return "any number"
    where = "keyword" if parameter.kind > parameter.POSITIONAL_OR_KEYWORD else f"position {place}"
    return f"{where}, " + (
        "required" if parameter.default is parameter.empty else repr(parameter.default)
    )


def _python():
    for module in (dipy_sc, dipy_sc.algorithms, dipy_sc.io, nipype_interfaces):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, "public"
            if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
                for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
                    if not parameter.name.startswith("_"):
                        yield f"{path}({parameter.name})", _argument(place, parameter)
            if dataclasses.is_dataclass(thing):
                yield from ((f"{path}.{m}", "public") for m in dir(thing) if m[0] != "_")
            if inspect.isclass(thing) and issubclass(thing, Exception):
                yield from (
                    (f"{path} is {base.__name__}", "yes")
                    for base in thing.__mro__[1:]
                    if base.__name__[0] != "_"
                )


def _flags():
    (commands,) = (a for a in build()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        positions = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            takes = {None: "one value", 0: "no value", "+": "values", "?": "any"}[action.nargs]
            for flag in action.option_strings or [f"argument {positions.index(action)}"]:
                yield f"dipy-sc {command} {flag}", takes + (", required" if action.required else "")


def _fields():
    for name in nipype_interfaces.__all__:
        if inspect.isclass(kind := getattr(nipype_interfaces, name)):
            for side, spec in (("inputs", kind().inputs), ("outputs", kind.output_spec())):
                for field, value in spec.get().items():
                    trait = spec.trait(field)
                    form = type(trait.trait_type).__name__.replace("Choice", "Str") + (
                        ", required" if trait.mandatory else ""
                    )
                    yield f"{name}.{side}.{field}", f"{form}, {value!r}"


def surface():
    return dict([*_python(), *_flags(), *_fields()])


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0, sort_keys=True))
