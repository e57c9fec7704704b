"""How a job is declared. Its command and its node are made from that declaration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar, get_type_hints

from dipy_sc.base._options import Option, Options
from dipy_sc.jobs._made import Made

_Run = TypeVar("_Run", bound=Callable[..., list[Made]])


@dataclass(frozen=True)
class Job:
    """A function from files to files, whose every parameter is a class of `Options`.

    Attributes
    ----------
    gives : the kind of result, which decides a node's outputs.
    examples : command lines for --help, which the tests run.
    without : options of those classes that make no sense for this job.
    """

    run: Callable[..., list[Made]]
    command: str
    summary: str
    node: str
    node_prefix: str
    gives: Literal["design", "table", "rotation", "selection", "parts", "bank", "plan", "report"]
    examples: Sequence[str]
    without: Sequence[str] = ()

    @cached_property
    def groups(self) -> dict[str, type[Options]]:
        """The class of each parameter."""
        return {name: kind for name, kind in get_type_hints(self.run).items() if name != "return"}

    @cached_property
    def options(self) -> dict[str, Option]:
        """What the front ends offer. Of two options with one name, the first describes both."""
        offered: dict[str, Option] = {}
        for group in self.groups.values():
            for name, known in group.described().items():
                if name not in self.without:
                    offered.setdefault(name, known)
        return offered

    def __call__(self, values: Mapping[str, Any]) -> list[Made]:
        """Check the options that a front end has gathered, and do the job."""
        return self.run(**{name: group.of(values) for name, group in self.groups.items()})


JOBS: dict[str, Job] = {}


def job(command: str, summary: str, **more: Any) -> Callable[[_Run], _Run]:
    """Declare a function as a job; the arguments are those of `Job`."""

    def declare(run: _Run) -> _Run:
        JOBS[command] = Job(run, command, summary, **more)
        return run

    return declare
