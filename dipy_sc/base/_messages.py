"""Errors and warnings.

A message holds references to options, which each front end formats as a keyword, a flag or a field.
"""

import inspect
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Maps an option's name, and optionally a value, to what the user would type.
OptionFormatter = Callable[[str, str | None], str]

# No quoted path or text can contain a NUL, so user input is never mistaken for a reference.
_REFERENCE = re.compile(r"\0(\w+)(?:=([^\0]*))?\0")
_KEYWORDS = {"in_format": "format", "formats": "format"}  # options whose keyword differs
_OUR_MODULES = ("dipy_sc.", "nipype_interfaces.")
_MOST_LISTED = 8  # volumes
_recorded: ContextVar[list[str] | None] = ContextVar("recorded", default=None)


def opt(name: str, value: str | bool | None = None) -> str:
    """Return a reference to an option, or to one of its values, for use inside a message."""
    return f"\0{name}\0" if value is None else f"\0{name}={value}\0"


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 volume" or "2 volumes"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def enumeration(items: list[str]) -> str:
    """Join items as in a sentence: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def listed_volumes(volumes: Any) -> str:
    """Name some volumes by their numbers, such as "volumes 3, 7"."""
    more = ", ..." if len(volumes) > _MOST_LISTED else ""
    noun = "volumes" if len(volumes) > 1 else "volume"
    return f"{noun} {', '.join(map(str, volumes[:_MOST_LISTED]))}{more}"


def as_keyword(name: str, value: str | None) -> str:
    """Format an option as a Python keyword, such as `weight` or `objective="fit"`."""
    if value is None:
        return name
    is_text = value not in ("True", "False") and not value[0].isdigit()
    return f'{name}="{value}"' if is_text else f"{name}={value}"


def _in_python(name: str, value: str | None) -> str:
    return as_keyword(_KEYWORDS.get(name, name), value)


def format_message(template: str, formatter: OptionFormatter = _in_python) -> str:
    """Return a message with its references to options formatted by `formatter`."""
    return _REFERENCE.sub(lambda match: formatter(match[1], match[2]), template)


class _Message(Exception):
    """A message that prints options as Python keywords; `template` keeps the references."""

    def __init__(self, template: str = "") -> None:
        super().__init__(format_message(str(template)))
        self.template = str(template)


class SchemeError(_Message, ValueError):
    """Bad input. The message names the argument, volume or line, and the remedy."""


class FormatError(SchemeError):
    """A file cannot be read or written as asked."""


class SchemeWarning(_Message, UserWarning):
    """The result is usable, but something about it should be checked."""


def template_of(problem: object) -> str:
    """Return the text of any error or warning, with its references if it has any."""
    return problem.template if isinstance(problem, _Message) else str(problem)


def warn(template: str, at_once: bool = False) -> None:
    """Issue a SchemeWarning that is attributed to the first caller outside this package.

    With `at_once`, it is not deferred by `recorded_warnings`, so that a user can stop long work.
    """
    if not at_once and (templates := _recorded.get()) is not None:
        templates += [] if template in templates else [template]
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OUR_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(SchemeWarning(template), stacklevel=level)


def inform(template: str) -> None:
    """Tell the user of an expected effect of an option. In Python, this logs instead of warning."""
    if _recorded.get() is None:
        logging.getLogger("dipy_sc").warning("dipy-sc: %s", format_message(template))
    else:
        warn(template)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the distinct templates that `warn` is given in this thread, instead of issuing them.

    Unlike `warnings.catch_warnings`, this changes nothing for other threads.
    """
    templates: list[str] = []
    token = _recorded.set(templates)
    try:
        yield templates
    finally:
        _recorded.reset(token)
