"""From a node's inputs to a job's arguments, and from its results to the node's outputs."""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from nipype.interfaces.base import SimpleInterface

from dipy_sc import SchemeError, _checks
from dipy_sc._jobs.source import Source
from dipy_sc._jobs.target import Made, Target
from dipy_sc._names import WRITABLE_FORMATS

Inputs = dict[str, Any]

_ALWAYS = ("fsl", "mrtrix")


def pop_path(inputs: Inputs, name: str) -> Path | None:
    """Take a file out of the inputs."""
    return Path(inputs.pop(name)) if name in inputs else None


def pop_source(inputs: Inputs) -> Source:
    """Take out the inputs that say what to read."""
    image, bvec = pop_path(inputs, "in_file"), pop_path(inputs, "in_bvec")
    path = image or bvec
    if path is None:
        raise SchemeError("set in_file, in_bvec or both")
    return Source(
        path,
        bvec if image else None,
        pop_path(inputs, "in_bval"),
        pop_path(inputs, "reference"),
        [Path(name) for name in inputs.pop("companions", ())],
        **{f.name: inputs.pop(f.name) for f in fields(Source) if f.name in inputs},
    )


def tidy_counts(inputs: Inputs) -> None:
    """A list of one count is for every shell; with `shells`, counts are for those b-values."""
    counts, shells = inputs.get("n_dirs"), inputs.pop("shells", None)
    if shells is not None:
        if counts is None or len(counts) not in (1, len(shells)):
            raise SchemeError("with shells, n_dirs must be one count or one for each of them")
        if len(set(shells)) < len(shells):
            raise SchemeError(f"shells names a b-value twice: {shells}")
        inputs["n_dirs"] = dict(zip(shells, counts * len(shells), strict=False))
    elif counts is not None:
        inputs["n_dirs"] = counts[0] if len(counts) == 1 else list(counts)


def as_fields(n_dirs: Any, options: Inputs) -> Inputs:
    """A workflow's `n_dirs` and options, as a node's inputs: the reverse of `tidy_counts`."""
    inputs = {name: value for name, value in options.items() if value is not None}
    if isinstance(n_dirs, Mapping):
        inputs["shells"], n_dirs = list(map(float, n_dirs)), list(n_dirs.values())
    if n_dirs is not None:
        inputs["n_dirs"] = _checks.counts(n_dirs, "n_dirs")
    if "like" in inputs:
        inputs["like"] = str(Path(inputs["like"]).absolute())
        if not Path(inputs["like"]).is_file():
            raise SchemeError(f"like must be a gradient file, and there is no {inputs['like']}")
    return inputs


def outputs_of(made: Made, report: Path) -> dict[str, Any]:
    """Every output that a result has; this writes its JSON report."""
    files = {role: list(map(str, paths)) for role, paths in made.files.items()}
    report.write_text(
        json.dumps(made.to_dict() | {"files": [p.name for p in made.paths]}, indent=2)
    )
    singles = {"out_file": "image", "out_indices": "indices", "out_mrtrix": "mrtrix"}
    singles |= {"out_plot": "plot", "out_html": "html"}
    further = [name for name in WRITABLE_FORMATS if name in files and name not in _ALWAYS]
    outputs = {
        **{name: files[role][0] for name, role in singles.items() if role in files},
        **dict(zip(("out_bval", "out_bvec"), files.get("fsl", ()), strict=False)),
        "out_tables": [path for name in further for path in files[name]],
        "out_companions": files.get("companions", []),
        "out_report": str(report),
        "console": made.console,
        "indices": None if made.indices is None else made.indices.tolist(),
        "quality": made.quality and made.quality.to_dict(),
        "objective": made.quality and made.quality.objective,
        "proven": made.proven,
        "bound": made.bound,
        "source": made.origin,
    }
    return {name: value for name, value in outputs.items() if value is not None}


class JobInterface(SimpleInterface):
    """A node that hands its inputs to a job, which writes in the node's folder."""

    _job: Callable[..., list[Made]]
    _prefix: str

    def _call(self, inputs: Inputs, target: Target) -> list[Made]:
        tidy_counts(inputs)
        return type(self)._job(pop_source(inputs), target, **inputs)

    def _collect(self, results: list[dict[str, Any]]) -> dict[str, Any]:
        return results[0]

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs.get_traitsfree()
        name = inputs.pop("out_prefix", self._prefix)
        if Path(name).name != name or name in ("", ".."):
            raise SchemeError(f"out_prefix must be a name without a folder, not {name!r}")
        prefix, formats = Path(runtime.cwd, name), (*_ALWAYS, *inputs.pop("formats", ()))
        made = self._call(inputs, Target(prefix, formats, overwrite=True))
        tags = [f"_part{k + 1}" * (len(made) > 1) for k in range(len(made))]
        reports = [prefix.with_name(f"{name}{tag}_quality.json") for tag in tags]
        outputs, known = self._collect(list(map(outputs_of, made, reports))), self._outputs().get()
        self._results = {field: value for field, value in outputs.items() if field in known}
        return runtime
