"""The decorator of the public functions."""

import inspect
import re
from collections.abc import Callable, Iterable
from functools import wraps
from string import Template
from typing import Any, TypeVar, cast

from dipy_sc.base._shared_docs import PARAMETERS, PASSAGES
from dipy_sc.base._suggestions import did_you_mean

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SECTION = re.compile(r"(?<=\nParameters\n----------\n)[\s\S]*?(?=\n\n|\Z)")


def parameter_entries(section: str) -> dict[str, str]:
    """Split the Parameters section of a numpy docstring into the text of each parameter."""
    return {entry.split()[0].lstrip("*"): entry for entry in re.split(r"\n(?=\S)", section.strip())}


def _completed(docstring: str, names: Iterable[str]) -> str:
    """Insert the shared passages, and the shared text of each parameter that is not described.

    "$shared" stands in for the section's text if all parameters are shared ones.
    """

    def section(match: re.Match[str]) -> str:
        entries = parameter_entries(PARAMETERS) | parameter_entries(match[0])
        return "\n".join(entries[name] for name in names)

    return _SECTION.sub(
        section, Template(docstring).substitute(PASSAGES, shared=PARAMETERS.strip()), count=1
    )


def public(function: _Function) -> _Function:
    """Complete a function's docstring, and suggest the right keyword for a near miss.

    `help` shows the signature without annotations, since the docstring gives the types in words.
    """
    parameters = inspect.signature(function).parameters

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        if name := next((name for name in keywords if name not in parameters), None):
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {name!r}"
                + did_you_mean(name, parameters)
            )
        return function(*arguments, **keywords)

    plain = [each.replace(annotation=each.empty) for each in parameters.values()]
    vars(checked)["__signature__"] = inspect.Signature(plain)
    checked.__doc__ = _completed(inspect.getdoc(function) or "", parameters)
    return cast(_Function, checked)
