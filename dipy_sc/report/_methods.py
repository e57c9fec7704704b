"""The sentence for a paper's methods section."""

from typing import Any

from dipy_sc._version import __version__

CITATION = (
    "Cheng, Shen, Yap and Basser, Single- and Multiple-Shell Uniform Sampling Schemes for "
    "Diffusion MRI Using Spherical Codes, IEEE Transactions on Medical Imaging 37(1):185-199, 2018"
)
_DONE = {
    "generate": "designed",
    "subsample": "subsampled",
    "split": "split",
    "reorder": "ordered",
    "balance_signs": "balanced over the sphere",
    "rotate": "rotated",
    "assess": "assessed",
}
_SHAPING = (
    "objective",
    "max_noise",
    "sh_order_max",
    "weight",
    "shell_weights",
    "antipodal",
    "effort",
    "time_limit",
)


def methods_sentence(job: str, options: dict[str, Any], source: str | None = None) -> str:
    """What was done, with the version, the seed and the options that were set."""
    method = "matched to another protocol" if "like" in options else source or options.get("method")
    settings = [f"method: {method}"] if method else []
    settings += [f"{name}: {options[name]}" for name in _SHAPING if options.get(name) is not None]
    settings.append("no seed needed" if job == "assess" else f"seed: {options.get('rng', 0)}")
    return (
        f"Gradient directions were {_DONE[job]} with dipy-sc {__version__} "
        f"({'; '.join(settings)}), "
        f"which builds on spherical codes ({CITATION})."
    )
