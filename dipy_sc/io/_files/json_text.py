"""Reading JSON, within limits that no real sidecar reaches."""

import json
import re
from itertools import accumulate
from pathlib import Path
from typing import Any

from dipy_sc.base._checks import MAX_VOLUMES
from dipy_sc.base._messages import FormatError
from dipy_sc.io._files.text import read_text

_MAX_DEPTH = 100  # well within Python's limit on recursion
_MAX_DIGITS = 300  # a float holds no more
_MAX_LISTS = 5 * MAX_VOLUMES  # a few keys have a list for each volume
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"')


def check_limits(text: str, where: object) -> None:
    """Raise if a JSON text is too large or too deeply nested to be parsed safely."""
    bare = _STRING.sub("", text)
    if bare.count("[") + bare.count("{") > _MAX_LISTS:
        raise FormatError(f"{where} has too many lists; the limit is {MAX_VOLUMES:,} volumes")
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[\[\]{}]", bare))
    if max(accumulate(steps), default=0) > _MAX_DEPTH:
        raise FormatError(f"{where} is nested more than {_MAX_DEPTH} deep; correct or remove it")
    if re.search(rf"(?<![\d.])\d{{{_MAX_DIGITS}}}", bare):
        raise FormatError(f"{where} has a number of {_MAX_DIGITS} digits or more; correct it")


def read_object(path: Path) -> dict[str, Any]:
    """Read a JSON file that must hold an object."""
    check_limits(text := read_text(path), path)
    try:
        return {} | json.loads(text)
    except (ValueError, TypeError) as error:
        raise FormatError(f"{path} is not a JSON object: {error}") from None
