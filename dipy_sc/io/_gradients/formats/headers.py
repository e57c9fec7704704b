"""Text headers of MRtrix and NRRD images, and commands that extract volumes from such images."""

import gzip
import re
import shlex
import zlib
from collections.abc import Sequence
from pathlib import Path

from dipy_sc.base._checks import MAX_FILE_BYTES, MAX_VOLUMES
from dipy_sc.base._messages import FormatError
from dipy_sc.io._files.paths import append_suffix, header_format
from dipy_sc.io._files.text import LINE_END, decoded, normalise_text, refuse_many_lines, unreadable

_INITIAL_READ_BYTES = 1 << 16
_TERMINATORS = {"mif": re.compile(r"[\r\n][ \t]*END\b"), "nrrd": re.compile(r"\n\r?\n")}
_ROW_KEY = re.compile(rb"\n(?i:dw_scheme|dwmri_gradient|dwmri_b-matrix)")
_NO_TERMINATOR = re.compile(r"(?!)")


def _text(data: bytes, end: re.Pattern[str]) -> str:
    """Decode the bytes up to the header's end, since voxels of zero would look like UTF-16."""
    match = end.search(data.decode("latin-1"))
    return decoded(data[: match.end()] if match else data)[0]


def header_lines(path: Path, format: str) -> dict[int, str]:
    """Return the lines of a header by line number.

    An MRtrix header ends with END. A NRRD header ends with an empty line if data follow it.
    """
    end = _NO_TERMINATOR if path.suffix.lower() == ".nhdr" else _TERMINATORS[format]
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            data = file.read(_INITIAL_READ_BYTES)
            while not end.search(_text(data, end)) and (more := file.read(len(data))):
                data += more
                if len(_ROW_KEY.findall(data)) > 2 * MAX_VOLUMES:
                    break
                if len(data) > MAX_FILE_BYTES:
                    raise FormatError(f"{path} is damaged: its header does not end")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FormatError(f"{path} is damaged: {error}") from None
    except OSError as error:
        raise unreadable(path, error) from None
    text = end.split(_text(data, end), maxsplit=1)[0].encode(errors="replace").decode()
    if len(_ROW_KEY.findall(text.encode())) > MAX_VOLUMES:
        raise FormatError(f"{path} has too many gradients; the limit is {MAX_VOLUMES:,} volumes")
    refuse_many_lines(text, path)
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
        return f"mrconvert {_shell_argument(image)} -coord 3 {volumes} {output} -force"
    # No common tool extracts volumes from a NRRD, so its voxels are converted to NIfTI first. The
    # gradients come from the NRRD, since DWIConvert's bvec is wrong for an oblique image.
    nifti, bval, bvec, saved, result = (
        _shell_argument(append_suffix(prefix, ending))
        for ending in ("_all.nii.gz", "_unused.bval", "_unused.bvec", "_indices.txt", "_cut")
    )
    return (
        f"DWIConvert --conversionMode NrrdToFSL --inputVolume {_shell_argument(image)} "
        f"--outputVolume {nifti} --outputBValues {bval} --outputBVectors {bvec} && "
        f"dipy-sc take {nifti} --bvec {_shell_argument(image)} --indices {saved} -o {result}"
    )
