"""The fields that nodes share. Options become traits from their one description and default."""

import contextlib
import inspect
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

from dipy_sc import _checks, _names, _options
from dipy_sc._jobs.source import Source, found_beside

_Spec = TypeVar("_Spec", bound=type)


class OneOf(traits.TraitType):
    """Like `traits.Union`, which nipypecli cannot take. Numbers and lists may come as JSON text."""

    def __init__(self, kinds: list[Any], default: Any = Undefined, **meta: Any) -> None:
        super().__init__(default, **meta)
        self._union = traits.Union(*kinds).as_ctrait()
        self.info_text = self._union.info()

    def validate(self, owner: Any, name: str, value: Any) -> Any:
        """The value, if it is of one of the kinds."""
        with contextlib.suppress(ValueError, TypeError):
            value = json.loads(value)
        self._union.validate(owner, name, value)
        return value


_TRAITS: dict[str, Callable[..., Any]] = {
    "int": traits.Int,
    "float": lambda *default, **meta: traits.Float(*map(float, default), **meta),
    "str": traits.Str,
    "bool": traits.Bool,
    "ints": lambda *default, **meta: traits.List(traits.Int, *default, **meta),
    "floats": lambda *default, **meta: InputMultiObject(
        traits.Float, *([float(b)] for b in default), **meta
    ),
    "b0s": partial(OneOf, [traits.Enum(*_names.B0_RULES), traits.Int]),
    "shell_weights": partial(
        OneOf, [traits.Enum(*_names.SHELL_WEIGHT_RULES), traits.List(traits.Float)]
    ),
}


def _digest(path: Path) -> str:
    try:
        return sha256(path.read_bytes()).hexdigest()
    except OSError:  # the job reports it; an error while hashing would hang MultiProc
        return "unreadable"


class _InputSpec(BaseInterfaceInputSpec):
    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Also hash the files that are read because they lie beside a named one."""
        listing, digest = super().get_hashval(hash_method)
        values = [getattr(self, name) for name in self.traits(gradients=True)]
        named = [
            Path(name) for value in values if isdefined(value) for name in _checks.listed(value)
        ]
        beside = [(p.name, _digest(p)) for path in named for p in found_beside(path)]
        if not beside:
            return listing, digest
        return [*listing, ("files beside", beside)], sha256(
            repr((digest, beside)).encode()
        ).hexdigest()[:32]


def in_table(desc: str, **meta: Any) -> Any:
    """An input that may bring files beside it along."""
    return File(exists=True, gradients=True, desc=desc, **meta)


def with_options(
    function: Callable[..., Any], options: Mapping[str, _options.Option] | None = None
) -> Callable[[_Spec], _Spec]:
    """Give a spec a trait for each option that the function takes, with the function's default."""
    described = _options.OF[function.__name__] if options is None else options

    def add_traits(spec: Any) -> Any:
        for name, parameter in inspect.signature(function).parameters.items():
            if name in described:
                # Nipype counts a node's threads against its processes, so one is the safe default.
                default = 1 if name == "num_threads" else parameter.default
                meta = {"desc": described[name].text, "nohash": name in _options.NOT_SHAPING}
                make = _TRAITS[described[name].kind]
                trait = make(**meta) if default is None else make(default, usedefault=True, **meta)
                spec.add_class_trait(name, trait)
        return spec

    return add_traits


@with_options(Source, _options.READING)
class TableInputs(_InputSpec):
    in_bvec = in_table("a bvec file, or a gradient file of any other format")
    in_bval = File(exists=True, desc="its bval file, if that is not beside it")


class ScanInputs(TableInputs):
    in_file = in_table("a 4D NIfTI image; without it only the table is used")


class CutInputs(ScanInputs):
    companions = traits.List(
        File(exists=True),
        gradients=True,
        desc="images or lists with an entry for each volume, to be cut alike",
    )


class NamedOutput(_InputSpec):
    out_prefix = traits.Str(desc="how the names of the files in the node's folder begin")
    formats = InputMultiObject(
        traits.Enum(*_names.WRITABLE_FORMATS), desc="formats to write besides FSL and MRtrix"
    )


class Counts(_InputSpec):
    n_dirs = InputMultiObject(
        traits.Int, desc="directions in each shell; a single count serves for all"
    )


class QualityOutputs(TraitedSpec):
    quality = traits.Dict(desc="the quality figures, as Quality.to_dict() gives them")
    objective = traits.Float(desc="the blend of separations, in degrees")
    out_report = File(exists=True, desc="the quality figures as JSON")


class TableOutputs(QualityOutputs):
    out_bval = File(exists=True, desc="FSL b-values")
    out_bvec = File(exists=True, desc="FSL vectors")
    out_mrtrix = File(exists=True, desc="the MRtrix table; in world axes if there was an image")
    out_tables = traits.List(File(exists=True), desc="the files of the further formats")
    console = traits.List(traits.Str, desc="what to enter at the scanner for those")


class SelectionOutputs(TableOutputs):
    out_file = File(exists=True, desc="the image with the chosen volumes")
    out_companions = traits.List(File(exists=True), desc="the companions, cut alike")
    indices = traits.List(traits.Int, desc="the chosen volumes of the input, from 0")
    out_indices = File(exists=True, desc="those as a file")
    proven = traits.Bool(desc="whether the choice was proved optimal")
    bound = traits.Float(desc="an upper bound on the objective")
