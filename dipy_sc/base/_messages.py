"""Errors and warnings. They refer to options as such, so that each front end can spell them."""

import inspect
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# From an option's name and its value, if one is meant, to what the user would type.
Spelling = Callable[[str, str | None], str]

# No path or text that we quote can hold a NUL, so a user's words never pass for an option.
_REFERENCE = re.compile(r"\0(\w+)(?:=([^\0]*))?\0")
_KEYWORDS = {"in_format": "format", "formats": "format"}  # where Python has another name
_OUR_MODULES = ("dipy_sc.", "nipype_interfaces.")


def opt(name: str, value: str | bool | None = None) -> str:
    """A reference to an option, or to one of its settings, for use inside a message."""
    return f"\0{name}\0" if value is None else f"\0{name}={value}\0"


def as_keyword(name: str, value: str | None) -> str:
    """Such as `weight`, `overwrite=True` or `objective="fit"`."""
    if value is None:
        return name
    is_text = value not in ("True", "False") and not value[0].isdigit()
    return f'{name}="{value}"' if is_text else f"{name}={value}"


def _in_python(name: str, value: str | None) -> str:
    return as_keyword(_KEYWORDS.get(name, name), value)


def spelled(template: str, spelling: Spelling = _in_python) -> str:
    """A message with its references written out."""
    return _REFERENCE.sub(lambda match: spelling(match[1], match[2]), template)


class _Message(Exception):
    """It prints in Python's terms; `template` still has the references."""

    def __init__(self, template: str = "") -> None:
        super().__init__(spelled(str(template)))
        self.template = str(template)


class SchemeError(_Message, ValueError):
    """Bad input. The message names the argument, volume or line, and the remedy."""


class FormatError(SchemeError):
    """A file cannot be read or written as asked."""


class SchemeWarning(_Message, UserWarning):
    """The result is usable, but something about it needs a look."""


def template_of(problem: object) -> str:
    """The text of any error or warning, with its references if it is ours."""
    return problem.template if isinstance(problem, _Message) else str(problem)


def warn(template: str) -> None:
    """Issue a SchemeWarning, at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OUR_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(SchemeWarning(template), stacklevel=level)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Hold warnings back. When the block has ended well, the list has each template once."""
    templates: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SchemeWarning)
        yield templates
    templates += dict.fromkeys(template_of(warning.message) for warning in caught)
