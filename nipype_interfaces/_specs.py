"""The fields that nodes share. Options become traits from their one description and default."""

import contextlib
import json
from collections.abc import Callable, Mapping
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    TraitedSpec,
    Undefined,
    isdefined,
    traits,
)
from nipype.utils.misc import flatten

from dipy_sc._version import __version__
from dipy_sc.base._checks import ALL
from dipy_sc.base._options import REQUIRED, SHELL_WEIGHT_RULES, Kind, Option
from dipy_sc.io._gradients.read_options import WRITABLE_FORMATS
from dipy_sc.io._scans.source import found_beside
from dipy_sc.table import _b0s
from nipype_interfaces._siblings import reunited

_Spec = TypeVar("_Spec", bound=type)


class OneOf(traits.TraitType):
    """Like `traits.Union`, which nipypecli cannot take. Numbers and lists may come as JSON text."""

    def __init__(self, text: str, kinds: list[Any], default: Any = Undefined, **meta: Any) -> None:
        super().__init__(default, **meta)
        self._union = traits.Union(*kinds).as_ctrait()
        self.info_text = text

    def validate(self, owner: Any, name: str, value: Any) -> Any:
        """The value, if it is of one of the kinds."""
        with contextlib.suppress(ValueError, TypeError):
            value = json.loads(value)
        self._union.validate(owner, name, value)
        return value


def in_table(desc: str, **meta: Any) -> Any:
    """An input that may bring files beside it along."""
    return File(exists=True, gradients=True, desc=desc, **meta)


def _floats(*default: float, **meta: Any) -> Any:
    return InputMultiObject(traits.Float, *([float(b)] for b in default), **meta)


_COUNT = [traits.Int, traits.Enum(ALL)]
# From a default, if there is one, and metadata to a trait.
_TRAITS: dict[Kind, Callable[..., Any]] = {
    "int": traits.Int,
    "float": lambda *default, **meta: traits.Float(*map(float, default), **meta),
    "str": traits.Str,
    "bool": traits.Bool,
    "ints": partial(InputMultiObject, traits.Int),
    "names": partial(InputMultiObject, traits.Str),
    "axes": partial(InputMultiObject, traits.Enum("x", "y", "z")),
    "volumes": partial(traits.List, traits.Int),
    "floats": _floats,
    "file": partial(File, exists=True),
    "files": partial(traits.List, File(exists=True), gradients=True),
    "table": in_table,
    "counts": partial(InputMultiObject, traits.Int),
    "shell counts": partial(InputMultiObject, OneOf("an integer or 'all'", _COUNT)),
    "parts": partial(
        OneOf,
        "an integer, or a list with the count or counts of each",
        [
            traits.Int,
            traits.List(traits.Union(*_COUNT, traits.List(traits.Union(*_COUNT)), traits.Dict)),
        ],
    ),
    "b0s": partial(
        OneOf, f"one of {_b0s.RULES}, or an integer", [traits.Enum(*_b0s.RULES), traits.Int]
    ),
    "shell_weights": partial(
        OneOf,
        f"one of {SHELL_WEIGHT_RULES}, or a list of numbers",
        [traits.Enum(*SHELL_WEIGHT_RULES), traits.List(traits.Float)],
    ),
}


def traits_of(options: Mapping[str, Option]) -> dict[str, Any]:
    """The fields for options. `values_of` turns them back."""
    made = {}
    for name, option in options.items():
        # Nipype counts a node's threads against its processes, so one is the safe default.
        default = 1 if name == "num_threads" else option.default
        meta = {"desc": option.help, "nohash": not option.shapes}
        if option.kind == "indices":
            made[name] = traits.List(traits.Int, xor=[f"in_{name}"], **meta)
            made[f"in_{name}"] = File(exists=True, xor=[name], desc="a file of them")
        elif default is REQUIRED:
            made[name] = _TRAITS[option.kind](mandatory=True, **meta)
        elif default in (None, ()):
            made[name] = _TRAITS[option.kind](**meta)
        else:
            made[name] = _TRAITS[option.kind](default, usedefault=True, **meta)
        if option.kind == "shell counts":
            text = f"the b-values that {name} is for; other shells are dropped"
            made["shells"] = InputMultiObject(traits.Float, desc=text)
    return made


def _digest(path: Path) -> str:
    try:
        return sha256(path.read_bytes()).hexdigest()
    except OSError:  # the job reports it; an error while hashing would hang MultiProc
        return "unreadable"


class InputSpec(BaseInterfaceInputSpec):
    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Also hash our version, and the files that are read for lying beside a named one."""
        listing, digest = super().get_hashval(hash_method)
        # The class is asked, since a MapNode replaces the traits of its instance.
        values = [getattr(self, name) for name in self.class_traits(gradients=True)]
        named = [reunited(name) for name in flatten(list(filter(isdefined, values)))]
        beside = [(p.name, _digest(p)) for path in named for p in found_beside(path)]
        more = [("files beside", beside), ("dipy-sc", __version__)]
        return [*listing, *more], sha256(repr((digest, more)).encode()).hexdigest()[:32]


class NamedOutput(InputSpec):
    out_prefix = traits.Str(desc="how the names of the files in the node's folder begin")
    formats = InputMultiObject(
        traits.Enum(*WRITABLE_FORMATS), desc="formats to write besides FSL and MRtrix"
    )


def with_fields(fields: Mapping[str, Any]) -> Callable[[_Spec], _Spec]:
    """Give a spec more traits."""

    def add(spec: Any) -> Any:
        for name, trait in fields.items():
            spec.add_class_trait(name, trait)
        return spec

    return add


class QualityOutputs(TraitedSpec):
    quality = traits.Dict(desc="the quality figures, as Quality.to_dict() gives them")
    objective = traits.Float(desc="the blend of separations, in degrees")
    precision = traits.Dict(desc="with `model`, the figures of Precision.to_dict()")
    out_report = File(exists=True, desc="the quality figures as JSON")


class TableOutputs(QualityOutputs):
    out_bval = File(exists=True, desc="FSL b-values")
    out_bvec = File(exists=True, desc="FSL vectors")
    out_mrtrix = File(exists=True, desc="the MRtrix table; in world axes if there was an image")
    out_tables = traits.List(File(exists=True), desc="the files of the further formats")
    console = traits.List(traits.Str, desc="what to enter at the scanner for those")


class SelectionOutputs(TableOutputs):
    out_file = File(exists=True, desc="the image with the chosen volumes")
    out_sidecars = traits.List(File(exists=True), desc="JSON sidecars, and companions' tables")
    out_companions = traits.List(File(exists=True), desc="the companions, cut alike")
    command = traits.Str(desc="what cuts an image that is not NIfTI")
    indices = traits.List(traits.Int, desc="the chosen volumes of the input, from 0")
    out_indices = File(exists=True, desc="those as a file")
    proven = traits.Bool(desc="whether the choice was proved optimal")
    bound = traits.Float(desc="an upper bound on the objective")
