"""A report's title, and its sentence for the methods section of a paper."""

from dataclasses import dataclass

from dipy_sc._version import __version__
from dipy_sc.base._messages import counted
from dipy_sc.base._options import Options, Searching
from dipy_sc.measure._quality import Quality

CITATION = (
    "Cheng, Shen, Yap and Basser, Single- and Multiple-Shell Uniform Sampling Schemes for "
    "Diffusion MRI Using Spherical Codes, IEEE Transactions on Medical Imaging 37(1):185-199, 2018"
)


def _enumeration(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _protocol(quality: Quality) -> str:
    """Describe the directions, b-values and b0s of a scheme."""
    parts = [
        f"{shell.count} {'directions' if shell.bound else 'volumes'} at b = {shell.bval:.0f} "
        f"s/mm\u00b2{f' ({shell.kind})' if shell.kind else ''}"
        for shell in quality.shells
    ]
    if (q := quality.qspace) is not None:
        parts = [f"{q.count} points in q-space from b = {q.b_min:.0f} to {q.b_max:.0f} s/mm\u00b2"]
    return _enumeration(
        [*parts, counted(quality.n_b0, "b0 volume") if quality.n_b0 else "no b0 volumes"]
    )


@dataclass(frozen=True)
class Methods:
    """What a job did: the `title` of its page, the `verb` of its sentence, and its options."""

    title: str
    verb: str
    options: Options
    method: str | None = None

    def sentence(self, quality: Quality, original: Quality | None = None) -> str:
        """State the protocol, any that it was taken from, the version, the options and the seed."""
        options, changed, specs = self.options, self.options.changed(), self.options.described()
        method = self.method or changed.get("method")
        settings = [f"method: {method}"] if method else []
        settings += [f"{name}: {value}" for name, value in changed.items() if specs[name].cited]
        settings += [f"seed: {options.rng}"] if isinstance(options, Searching) else []
        is_subset = original is not None and original.n_volumes != quality.n_volumes
        origin = f" from an acquisition of {_protocol(original)}" if original and is_subset else ""
        listed = f" ({'; '.join(settings)})" if settings else ""
        return (
            f"A gradient scheme of {_protocol(quality)} was {self.verb} with dipy-sc {__version__}"
            f"{listed}{origin}. dipy-sc builds on spherical codes ({CITATION})."
        )
