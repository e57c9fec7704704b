"""The text at the head of an image that is not NIfTI, and the command that cuts such an image."""

import gzip
import re
import shlex
import zlib
from collections.abc import Sequence
from pathlib import Path

from dipy_sc.base._checks import MAX_FILE_BYTES
from dipy_sc.base._messages import FormatError
from dipy_sc.io._files.paths import header_format, plus
from dipy_sc.io._files.text import LINE_END, decoded, plain, unreadable

_FIRST_READ = 1 << 16
_ENDS = {"mif": re.compile(r"[\r\n][ \t]*END\b"), "nrrd": re.compile(r"\n\r?\n")}
_NEVER = re.compile(r"(?!)")


def header_lines(path: Path, format: str) -> dict[int, str]:
    """By their numbers. MRtrix ends a header with END; NRRD with an empty line, if data follow."""
    end = _NEVER if path.suffix.lower() == ".nhdr" else _ENDS[format]
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            data = file.read(_FIRST_READ)
            while not end.search(decoded(data)[0]) and (more := file.read(len(data))):
                data += more
                if len(data) > MAX_FILE_BYTES:
                    raise FormatError(f"{path} is damaged: its header does not end")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FormatError(f"{path} is damaged: {error}") from None
    except OSError as error:
        raise unreadable(path, error) from None
    text = end.split(decoded(data)[0], maxsplit=1)[0].encode(errors="replace").decode()
    lines = LINE_END.split(plain(text).replace("\0", " "))
    return {number: line.strip() for number, line in enumerate(lines, 1) if line.strip()}


def _word(path: Path) -> str:
    """A path for a shell, which no program takes for an option."""
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))


def cutting_command(image: Path, indices: Sequence[int], prefix: Path) -> str:
    """For an image whose header has its table. The indices are saved under the prefix."""
    if header_format(image) == "mif":
        volumes = ",".join(map(str, indices))
        return f"mrconvert {_word(image)} -coord 3 {volumes} {_word(plus(prefix, '.mif'))}"
    # No common tool cuts a NRRD together with its gradients, so it goes through NIfTI.
    nifti, bval, bvec, saved, result = (
        _word(plus(prefix, ending))
        for ending in ("_all.nii.gz", "_all.bval", "_all.bvec", "_indices.txt", "_cut")
    )
    return (
        f"DWIConvert --conversionMode NrrdToFSL --inputVolume {_word(image)} "
        f"--outputVolume {nifti} --outputBValues {bval} --outputBVectors {bvec} && "
        f"dipy-sc take {nifti} --indices {saved} -o {result}"
    )
