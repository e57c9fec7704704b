"""The numbers of b0s and of volumes in each shell, by which protocols are described."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from dipy_sc.base._messages import recorded_warnings
from dipy_sc.table._bval_groups import nominal_bval, same_bval
from dipy_sc.table._shell_labels import has_shells
from dipy_sc.table._shells import shell_name, shells_of
from dipy_sc.table._table import Table


@dataclass(frozen=True)
class Composition:
    """The number of b0s, and each shell's b-value, kind and size; or else only a description."""

    opening: str
    shells: tuple[tuple[float, str, int], ...] = ()

    @classmethod
    def of(cls, table: Table) -> Self:
        """Describe a table by the nominal b-values of its shells."""
        if not has_shells(table.labels):
            return cls(f"{len(table)} volumes without shells")
        with recorded_warnings():  # each scan has given its own
            shells = shells_of(table)
        listed = ((nominal_bval(table.bvals[s.indices]), s.kind, len(s.indices)) for s in shells)
        return cls(f"{table.b0s.sum()} b0", tuple(listed))

    def is_like(self, other: Self) -> bool:
        """Return whether the two are the same, apart from jitter in b."""
        return (self.opening, len(self.shells)) == (other.opening, len(other.shells)) and all(
            same_bval(own[0], theirs[0]) and own[1:] == theirs[1:]
            for own, theirs in zip(self.shells, other.shells, strict=True)
        )

    def __str__(self) -> str:
        shells = (f"{size} at {shell_name(bval, kind)}" for bval, kind, size in self.shells)
        return ", ".join([self.opening, *shells])


def common_texts(compositions: Sequence[Composition | None]) -> list[str]:
    """Return each one's text, such as "2 b0, 30 at b=1000", or "" for None.

    Those that are alike get the text of the most common among them, so that jitter does not show.
    """
    usual: list[Composition] = []
    texts: dict[Composition | None, str] = {None: ""}
    for each, _ in Counter(filter(None, compositions)).most_common():
        if (model := next(filter(each.is_like, usual), None)) is None:
            usual.append(model := each)
        texts[each] = str(model)
    return [texts[each] for each in compositions]
