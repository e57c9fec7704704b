"""The command's arguments. Nothing heavy is imported here, so that --help answers at once."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from dipy_sc import _options
from dipy_sc._errors import SchemeError
from dipy_sc._names import WRITABLE_FORMATS
from dipy_sc._version import __version__

# For each command: its job, what it does, and examples.
COMMANDS = {
    "generate": (
        "generate",
        "design a scheme that is ready to scan",
        "generate 28 28 28 --bvals 1000 2000 3000 --n-b0 6 -o scheme --format fsl siemens",
        "generate 64 --b0-every 16 -o csd",
    ),
    "subsample": (
        "subsample",
        "keep the best spread volumes of an acquisition",
        "subsample dwi.nii.gz -n 30 -o small",
        "subsample dwi.nii.gz -n 1000:28 --b0s 1 -o lean",
    ),
    "split": (
        "split",
        "divide an acquisition into even, disjoint parts",
        "split dwi.nii.gz --parts 2 -o half",
        "split scheme.bvec --parts 20,20,20 8,8,8 -o runs",
    ),
    "reorder": (
        "reorder",
        "order volumes so that an interrupted scan is usable",
        "reorder scheme.bvec -o ordered",
    ),
    "balance": (
        "balance_signs",
        "flip directions to cover the whole sphere",
        "balance scheme.bvec -o balanced",
    ),
    "rotate": (
        "rotate",
        "turn a scheme to lower its peak on any gradient axis",
        "rotate scheme.bvec -o turned",
    ),
    "assess": (
        "assess",
        "measure a scheme and say what is wrong with it",
        "assess dwi.bvec --plot dwi.png --html dwi.html",
        "assess dwi.nii.gz --json",
    ),
    "convert": (
        "convert",
        "write a table in other formats",
        "convert scheme.dvs --b-max 3000 -o table --format fsl",
        "convert dwi.bvec --image dwi.nii.gz -o grad.b",
    ),
    "take": (
        "take",
        "cut a scan with saved indices",
        "take dwi.nii.gz --indices small_indices.txt -o again",
    ),
    "study": (
        "subsample",
        "subsample every scan of a BIDS folder, with Nipype",
        "study bids bids/derivatives/dipy-sc -n 30 --same-indices --n-procs 2",
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SchemeError(f"{message} (see {self.prog} --help)")


def _word_or_number(text: str) -> str | float:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


_KINDS: dict[str, dict[str, Any]] = {
    "int": {"type": int, "metavar": "N"},
    "float": {"type": float, "metavar": "X"},
    "str": {"metavar": "NAME"},
    "ints": {"type": int, "nargs": "+", "metavar": "N"},
    "floats": {"type": float, "nargs": "+", "metavar": "B"},
    "b0s": {"type": _word_or_number, "metavar": "RULE"},
    "shell_weights": {"type": _word_or_number, "nargs": "+", "metavar": "W"},
}


def flag(name: str) -> str:
    """The flag of a Python option."""
    return "--" + name.replace("_", "-")


def _add_options(group: Any, options: Mapping[str, _options.Option]) -> None:
    for name, option in options.items():
        flags = [flag(name), "--seed"] if name == "rng" else [flag(name)]
        if option.kind != "bool":
            group.add_argument(*flags, help=option.text, **_KINDS[option.kind])
        else:
            default = "at a terminal" if name == "progress" else "yes" if option.on else ""
            action = argparse.BooleanOptionalAction if default else "store_true"
            group.add_argument(
                *flags, action=action, help=option.text + f" (default: {default})" * bool(default)
            )


def _add_input(parser: Any, command: str) -> None:
    unscanned = command in ("balance", "rotate")
    parser.add_argument(
        "input", type=Path, help="a gradient file" if unscanned else "an image or a gradient file"
    )
    group = parser.add_argument_group("input")
    group.add_argument(
        "--bval", type=Path, metavar="FILE", help="the bval file, if not beside the input"
    )
    if not unscanned:
        group.add_argument(
            "--bvec", type=Path, metavar="FILE", help="an image's gradient file, if not beside it"
        )
    if not unscanned and command != "assess":
        text = "an image whose affine relates FSL's axes to MRtrix's"
        group.add_argument("--image", dest="reference", type=Path, metavar="FILE", help=text)
    if command in ("subsample", "split", "reorder", "take"):
        text = "images or lists with an entry for each volume, to be cut alike"
        group.add_argument(
            "--companion",
            dest="companions",
            type=Path,
            nargs="+",
            action="extend",
            metavar="FILE",
            help=text,
        )
    _add_options(group, _options.READING)


def _add_output(parser: Any, command: str) -> None:
    group = parser.add_argument_group("output")
    if command != "assess":
        group.add_argument(
            "-o", "--output", dest="prefix", required=True, help="how the files' names begin"
        )
        text = f"{', '.join(WRITABLE_FORMATS)} (default: by the output's extension, or else fsl)"
        group.add_argument(
            "--format", dest="formats", nargs="+", action="extend", metavar="NAME", help=text
        )
    if command not in ("convert", "take"):
        group.add_argument(
            "--plot", type=Path, metavar="FILE", help="save a figure (.png, .pdf, .svg)"
        )
        group.add_argument(
            "--html", type=Path, metavar="FILE", help="save a report as one web page"
        )
    group.add_argument("--json", action="store_true", help="print the result as JSON")
    group.add_argument(
        "--force", dest="overwrite", action="store_true", help="replace existing outputs"
    )


def _add_study(parser: Any) -> None:
    parser.add_argument("bids_dir", type=Path, help="the BIDS folder")
    parser.add_argument("out_dir", type=Path, help="the derivative to write")
    add = parser.add_argument_group("study").add_argument
    add(
        "--same-indices",
        action="store_true",
        help="choose once, for all scans whose protocols match",
    )
    add("--work-dir", type=Path, metavar="DIR", help="Nipype's cache (default: OUT_DIR-work)")
    add("--plugin", metavar="NAME", help="a Nipype plugin, such as SLURM (default MultiProc)")
    add("--plugin-args", metavar="JSON", help="the plugin's arguments")
    add("--n-procs", type=int, metavar="N", help="processes for MultiProc (default: all cores)")
    add(
        "--force", dest="overwrite", action="store_true", help="replace a derivative made otherwise"
    )
    _add_options(
        parser.add_argument_group("input"),
        {k: _options.READING[k] for k in ("b0_threshold", "drop_trace")},
    )


def _add_own(parser: Any, command: str) -> None:
    counts = (
        "one count for every shell, one for each by ascending b, or B:COUNT for the shells to keep"
    )
    if command == "generate":
        parser.add_argument(
            "n_dirs", nargs="+", metavar="COUNT", help="directions in each shell, or B:COUNT"
        )
        parser.add_argument(
            "--fixed", type=Path, metavar="FILE", help="volumes already acquired, to add to"
        )
        reading = {name: option for name, option in _options.READING.items() if name != "bvals"}
        _add_options(parser.add_argument_group("reading --fixed"), reading)
    if command in ("subsample", "study"):
        parser.add_argument("-n", "--n-dirs", nargs="+", metavar="COUNT", help=counts)
        parser.add_argument(
            "--like", type=Path, metavar="FILE", help="keep the volumes nearest to this protocol"
        )
    if command == "split":
        text = "a number of equal parts, or each part's counts, with commas between shells"
        parser.add_argument("--parts", nargs="+", required=True, help=text)
    if command == "take":
        text = "a file of volume numbers from 0, or the numbers"
        parser.add_argument("-i", "--indices", nargs="+", required=True, help=text)


def build() -> argparse.ArgumentParser:
    """The parser. Options that are not given stay absent, so that Python's defaults apply."""

    def examples(lines: Any) -> str:
        return "examples:\n" + "\n".join(f"  dipy-sc {line}" for line in lines)

    layout: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = _Parser(
        prog="dipy-sc",
        description="Gradient directions for diffusion MRI, chosen by spherical codes.",
        epilog=examples(COMMANDS[name][2] for name in ("generate", "subsample", "assess")),
        **layout,
    )
    top.add_argument("--version", action="version", version=f"dipy-sc {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for command, (job, summary, *lines) in COMMANDS.items():
        parser = commands.add_parser(
            command,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            epilog=examples(lines),
            argument_default=argparse.SUPPRESS,
            **layout,
        )
        _add_own(parser, command)
        if command == "study":
            _add_study(parser)
        else:
            if command != "generate":
                _add_input(parser, command)
            _add_output(parser, command)
        _add_options(parser, _options.OF.get(job, {}))
    return top
