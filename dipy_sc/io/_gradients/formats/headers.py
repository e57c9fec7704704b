"""Text headers of MRtrix and NRRD images, and commands that extract volumes from such images."""

import gzip
import re
import shlex
import zlib
from collections.abc import Sequence
from pathlib import Path

from dipy_sc.base._checks import MAX_FILE_BYTES
from dipy_sc.base._messages import FormatError
from dipy_sc.io._files.paths import append_suffix, header_format
from dipy_sc.io._files.text import LINE_END, decoded, normalise_text, unreadable

_INITIAL_READ_BYTES = 1 << 16
_TERMINATORS = {"mif": re.compile(r"[\r\n][ \t]*END\b"), "nrrd": re.compile(r"\n\r?\n")}
_NO_TERMINATOR = re.compile(r"(?!)")


def header_lines(path: Path, format: str) -> dict[int, str]:
    """Return the lines of a header by line number.

    An MRtrix header ends with END. A NRRD header ends with an empty line if data follow it.
    """
    end = _NO_TERMINATOR if path.suffix.lower() == ".nhdr" else _TERMINATORS[format]
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            data = file.read(_INITIAL_READ_BYTES)
            while not end.search(decoded(data)[0]) and (more := file.read(len(data))):
                data += more
                if len(data) > MAX_FILE_BYTES:
                    raise FormatError(f"{path} is damaged: its header does not end")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FormatError(f"{path} is damaged: {error}") from None
    except OSError as error:
        raise unreadable(path, error) from None
    text = end.split(decoded(data)[0], maxsplit=1)[0].encode(errors="replace").decode()
    lines = LINE_END.split(normalise_text(text).replace("\0", " "))
    return {number: line.strip() for number, line in enumerate(lines, 1) if line.strip()}


def _shell_argument(path: Path) -> str:
    """Quote a path for the shell, so that no program mistakes it for an option."""
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))


def extraction_command(image: Path, indices: Sequence[int], prefix: Path) -> str:
    """Return a shell command that extracts volumes from an MRtrix or NRRD image.

    For NRRD, the command reads the indices that were saved under `prefix`.
    """
    if header_format(image) == "mif":
        volumes = ",".join(map(str, indices))
        output = _shell_argument(append_suffix(prefix, ".mif"))
        return f"mrconvert {_shell_argument(image)} -coord 3 {volumes} {output}"
    # No common tool extracts volumes from a NRRD together with their gradients, so the image is
    # converted to NIfTI first.
    nifti, bval, bvec, saved, result = (
        _shell_argument(append_suffix(prefix, ending))
        for ending in ("_all.nii.gz", "_all.bval", "_all.bvec", "_indices.txt", "_cut")
    )
    return (
        f"DWIConvert --conversionMode NrrdToFSL --inputVolume {_shell_argument(image)} "
        f"--outputVolume {nifti} --outputBValues {bval} --outputBVectors {bvec} && "
        f"dipy-sc take {nifti} --indices {saved} -o {result}"
    )
