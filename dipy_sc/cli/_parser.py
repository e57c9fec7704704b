"""The commands and their arguments, generated from the jobs."""

import argparse
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

from dipy_sc._version import __version__
from dipy_sc.base._messages import OptionFormatter, SchemeError, as_keyword
from dipy_sc.base._options import Option, Options, Scoring, Searching
from dipy_sc.cli._arguments import add_option, flags_of
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._job import JOBS
from dipy_sc.jobs._study.options import SCAN_OPTIONS, StudyOptions
from dipy_sc.jobs._target import Target

OPTIONS = {command: job.options for command, job in JOBS.items()}
OPTIONS["study"] = StudyOptions.described() | SCAN_OPTIONS
EXAMPLES = {command: job.examples for command, job in JOBS.items()}
EXAMPLES["study"] = [
    "bids bids/derivatives/dipy-sc -n 30 --same-indices --n-procs 2",
    "bids out participant --participant-label 01 02 -n 30",
    "bids out participant --participant-label 03 04 -n 30",
    "bids out group",
]
OPTIONS["compile"], EXAMPLES["compile"] = {}, [""]
_SUMMARIES = {command: job.summary for command, job in JOBS.items()}
_SUMMARIES["study"] = "subsample every scan of a BIDS folder, as a BIDS App"
_SUMMARIES["compile"] = "build every kernel now, for a container image or a shared install"
DESCRIPTIONS = {command: f"{text[0].upper()}{text[1:]}." for command, text in _SUMMARIES.items()}

_SECTIONS: dict[str, type[Options]] = {
    "input": Source,
    "output": Target,
    "scoring": Scoring,
    "search": Searching,
}
_LAYOUT: dict[str, Any] = {
    "formatter_class": argparse.RawDescriptionHelpFormatter,
    "allow_abbrev": False,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SchemeError(f"{message} (see {self.prog} --help)")


def option_formatter(command: str | None) -> OptionFormatter:
    """Return the formatter for a command's messages, which writes an option as its flag."""
    options = OPTIONS.get(command or "", {})

    def format_option(name: str, value: str | None) -> str:
        if name not in options:
            return as_keyword(name, value)
        flag = flags_of(name, options[name])[-1]
        if value == "False":
            return flag.replace("--", "--no-")
        return flag if value in (None, "True") else f"{flag} {value}"

    return format_option


def _epilog(examples: Iterable[tuple[str, str]]) -> str:
    return "examples:\n" + "\n".join(f"  dipy-sc {command} {line}" for command, line in examples)


def _add_options(parser: Any, options: Mapping[str, Option], with_json: bool) -> None:
    """Add the command's own options, followed by the shared ones in titled groups."""
    sections = {title: parser.add_argument_group(title) for title in _SECTIONS}
    for name, option in options.items():
        section = parser
        for title, group in _SECTIONS.items():
            if group.described().get(name) is option:
                section = sections[title]
        add_option(section, name, option)
    if with_json:
        sections["output"].add_argument(
            "--json", action="store_true", help="print the result as JSON"
        )


def build() -> argparse.ArgumentParser:
    """Build the parser. Options that are not given stay absent, so their own defaults apply."""
    top = _Parser(
        prog="dipy-sc",
        description="Gradient directions for diffusion MRI, chosen by spherical codes.",
        epilog=_epilog((name, EXAMPLES[name][0]) for name in ("generate", "subsample", "assess")),
        **_LAYOUT,
    )
    top.add_argument("--version", action="version", version=f"dipy-sc {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for command, summary in _SUMMARIES.items():
        parser = commands.add_parser(
            command,
            help=summary,
            description=DESCRIPTIONS[command],
            epilog=_epilog((command, line) for line in EXAMPLES[command]),
            argument_default=argparse.SUPPRESS,
            **_LAYOUT,
        )
        _add_options(parser, OPTIONS[command], with_json=command in JOBS)
    return top
