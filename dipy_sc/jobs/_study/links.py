"""Rewriting the links in sidecars, so that they resolve from within the derivative."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from dipy_sc.base._messages import warn
from dipy_sc.io._files.paths import NIFTI_SUFFIXES, append_suffix, matching_suffix, strip_suffix
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.jobs._study.names import DESCRIPTION, Names
from dipy_sc.jobs._study.records import Record, read_json, write_if_changed

_THIS_DATASET, RAW = "bids::", "bids:raw:"


def _link(out: Path, bids: Path, folder: Path) -> str:
    """Return a link to a folder, which is relative if the output lies inside the study."""
    if out.resolve().is_relative_to(bids.resolve()):
        return Path(os.path.relpath(folder.resolve(), out.resolve())).as_posix() + "/"
    return Path(os.path.abspath(folder)).as_uri()


def _name_of_study(as_raw: bool) -> str:
    return "original" if as_raw else "raw"


def datasets(bids: Path, out: Path, as_raw: bool) -> dict[str, str]:
    """Return the output's DatasetLinks: the study, and the study's own links.

    In a derivative, the names of the latter start with "raw-".
    """
    named, links = read_json(bids / DESCRIPTION).get("DatasetLinks"), {}
    for name, place in named.items() if isinstance(named, dict) else ():
        is_uri = not isinstance(place, str) or ":" in place
        links[name if as_raw else f"raw-{name}"] = (
            place if is_uri else _link(out, bids, bids / place)
        )
    return links | {_name_of_study(as_raw): _link(out, bids, bids)}


def linked_study(out: Path, as_raw: bool) -> Path | None:
    """Return the study that an output's description links to, if that is a local folder."""
    from urllib.request import url2pathname  # it is slow to import

    named = read_json(out / DESCRIPTION).get("DatasetLinks")
    link = named.get(_name_of_study(as_raw)) if isinstance(named, dict) else None
    if isinstance(link, str) and link.startswith("file:"):
        return Path(url2pathname(urlparse(link).path))
    return (out / link).resolve() if isinstance(link, str) and ":" not in link else None


def _in_study(link: str, scan: BidsScan) -> str | None:
    """Return the file that IntendedFor names, even if it was since compressed or decompressed."""
    subject = scan.folder.parts[0]
    path = link.removeprefix(_THIS_DATASET)
    if not link.startswith(_THIS_DATASET) and not link.lstrip("/").startswith(subject + "/"):
        path = f"{subject}/{link.lstrip('/')}"  # older form: relative to the participant
    named = Path(path.lstrip("/"))
    others = [
        append_suffix(strip_suffix(named, NIFTI_SUFFIXES), suffix) for suffix in NIFTI_SUFFIXES
    ]
    found = (each for each in [named, *others] if os.path.lexists(scan.root / each))
    return next((each.as_posix() for each in found), None)


def _rebased_uri(value: Any) -> Any:
    """Rewrite a BIDS URI, or a list of them, for the derivative. Other values are unchanged."""
    if isinstance(value, list):
        return list(map(_rebased_uri, value))
    if not isinstance(value, str) or not value.startswith("bids:"):
        return value
    return (
        value.replace(_THIS_DATASET, RAW, 1)
        if value.startswith(_THIS_DATASET)
        else "bids:raw-" + value[5:]
    )


def relinked(metadata: dict[str, Any], scan: BidsScan) -> dict[str, Any]:
    """Return a scan's metadata with all links pointing to the study; see also `redirect`."""
    moved = {key: _rebased_uri(value) for key, value in metadata.items()}
    intended = metadata.get("IntendedFor")
    if isinstance(intended, str | list):
        moved["IntendedFor"] = []
        for link in map(str, [intended] if isinstance(intended, str) else intended):
            if link.startswith("bids:") and not link.startswith(_THIS_DATASET):
                moved["IntendedFor"].append(_rebased_uri(link))
            elif path := _in_study(link, scan):
                moved["IntendedFor"].append(RAW + path)
            else:
                warn(f"IntendedFor names {link}, which is not in the study, so it is left out")
        if not moved["IntendedFor"]:
            del moved["IntendedFor"]
    return moved | {"Sources": [RAW + scan.name]}


def targets_in(metadata: dict[str, Any]) -> list[str]:
    """Return the files of the study that IntendedFor names in relinked metadata."""
    intended = metadata.get("IntendedFor")
    links = intended if isinstance(intended, list) else []
    return [link.removeprefix(RAW) for link in links if link.startswith(RAW)]


def redirect(out: Path, record: Record, names: Mapping[str, Names]) -> None:
    """Point a scan's IntendedFor at the result of each target that has one, else at the study.

    This must run after the targets have been subsampled, which another process may do.
    """
    if not record.intended_for:
        return
    sidecar = append_suffix(out / names[record.row["scan"]].stem, ".json")
    metadata, replacements = read_json(sidecar), dict[str, str]()
    for target in record.intended_for:
        if target in names:
            result = append_suffix(
                names[target].stem, matching_suffix(Path(target), NIFTI_SUFFIXES)
            )
            forms = [RAW + target, _THIS_DATASET + result.as_posix()]
            replacements |= dict.fromkeys(forms, forms[os.path.lexists(out / result)])
    intended = metadata.get("IntendedFor")
    if isinstance(intended, list):
        redirected = [replacements.get(str(link), link) for link in intended]
        if redirected != intended:
            text = json.dumps(metadata | {"IntendedFor": redirected}, indent=2)
            write_if_changed(sidecar, text + "\n")
