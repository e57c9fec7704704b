"""The declaration of a job, from which its command and its node are generated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar, get_type_hints

from dipy_sc.base._options import Option, Options
from dipy_sc.io._scans.exclusions import OutlierOptions, with_exclusions_read
from dipy_sc.jobs._result import Result

_Run = TypeVar("_Run", bound=Callable[..., list[Result]])


@dataclass(frozen=True)
class Job:
    """A function that reads and writes files, and whose parameters are all `Options` classes.

    Attributes
    ----------
    result_kind
        The kind of result, which determines a node's outputs.
    examples
        Command lines for --help, which the tests run.
    omitted_options
        Options of those classes that do not apply to this job.
    verb
        The first words of the printed answer, which the numbers of volumes follow.
    """

    run: Callable[..., list[Result]]
    command: str
    summary: str
    node: str
    node_prefix: str
    result_kind: Literal[
        "design", "table", "rotation", "selection", "parts", "bank", "plan", "report", "comparison",
        "evaluation", "check",
    ]  # fmt: skip
    examples: Sequence[str]
    omitted_options: Sequence[str] = ()
    verb: str = "Made"

    @cached_property
    def groups(self) -> dict[str, type[Options]]:
        """The options class of each parameter."""
        return {name: kind for name, kind in get_type_hints(self.run).items() if name != "return"}

    @cached_property
    def options(self) -> dict[str, Option]:
        """The options that the front ends offer. If two share a name, the first is used."""
        offered: dict[str, Option] = {}
        for group in self.groups.values():
            for name, spec in group.described().items():
                if name not in self.omitted_options:
                    offered.setdefault(name, spec)
        return offered | (OutlierOptions.described() if "exclude" in offered else {})

    def __call__(self, values: Mapping[str, Any]) -> list[Result]:
        """Validate the values that a front end has collected, and run the job."""
        values = with_exclusions_read(dict(values))
        return self.run(**{name: group.of(values) for name, group in self.groups.items()})


JOBS: dict[str, Job] = {}


def job(command: str, summary: str, **more: Any) -> Callable[[_Run], _Run]:
    """Declare a function as a job; the arguments are those of `Job`."""

    def declare(run: _Run) -> _Run:
        JOBS[command] = Job(run, command, summary, **more)
        return run

    return declare
