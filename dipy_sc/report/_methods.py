"""The sentence for a paper's methods section."""

from dipy_sc._version import __version__
from dipy_sc.base._options import Options, Searching

CITATION = (
    "Cheng, Shen, Yap and Basser, Single- and Multiple-Shell Uniform Sampling Schemes for "
    "Diffusion MRI Using Spherical Codes, IEEE Transactions on Medical Imaging 37(1):185-199, 2018"
)


def methods_sentence(verb: str, options: Options, method: str | None = None) -> str:
    """Return a sentence with the operation, the version, the seed and the options that were set."""
    changed, specs = options.changed(), options.described()
    method = method or changed.get("method")
    settings = [f"method: {method}"] if method else []
    settings += [f"{name}: {value}" for name, value in changed.items() if specs[name].cited]
    settings.append(f"seed: {options.rng}" if isinstance(options, Searching) else "no seed needed")
    return (
        f"Gradient directions were {verb} with dipy-sc {__version__} ({'; '.join(settings)}), "
        f"which builds on spherical codes ({CITATION})."
    )
