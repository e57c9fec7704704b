"""Suggesting the right name for a command, function or option that a user has guessed."""

import difflib
from collections.abc import Collection

# For each of our names, the words that other tools or habit use for the same thing.
_SYNONYMS = {
    "generate": "design create make new dirgen gen_scheme generate_bvecs",
    "subsample": "downsample subset select reduce undersample",
    "take": "extract cut dwiextract",
    "join": "concat concatenate merge cat dirmerge",
    "assess": "check info stats score quality dirstat plot report",
    "reorder": "order sort dirorder",
    "balance": "flip polarity dirflip balance_signs",
    "balance_signs": "flip polarity balance",
    "read_gradients": "load read read_bvals_bvecs",
    "write_gradients": "save write export",
    "study": "bids",
    "rng": "seed random_state random_seed",
    "num_threads": "n_jobs njobs nthreads n_threads threads n_cpus n_procs nprocs",
    "n_dirs": "n ndirs n_directions directions num_dirs counts n_pts shell shells",
    "bvals": "b bval bvalues b_values",
    "n_b0": "b0s b0 nb0 n_b0s num_b0",
    "b0s": "n_b0 nb0 n_b0s",
    "minutes": "time duration",
    "format": "vendor scanner",
    "count": "n_subsets num_subsets",
    "participant_label": "subject subjects participant participants",
    "n_procs": "jobs n_jobs",
    "bvec": "fslgrad grad",
    "b_max": "bmax max_b",
    "sh_order_max": "lmax sh_order order",
    "output": "out prefix out_prefix",
    "force": "overwrite",
    "overwrite": "force",
}


def suggestion(word: str, names: Collection[str]) -> str | None:
    """Return the one of `names` that was probably meant, or None."""
    plain = {name.lstrip("-").replace("-", "_").lower(): name for name in names}
    word = word.lstrip("-").replace("-", "_").lower()
    meant = [name for name, words in _SYNONYMS.items() if word in words.split() and name in plain]
    found = [word] if word in plain else meant or difflib.get_close_matches(word, plain, 1, 0.7)
    return plain[found[0]] if found else None


def did_you_mean(word: str, names: Collection[str]) -> str:
    """Return the end of a message that suggests one of `names`, or "" if none is near."""
    name = suggestion(word, names)
    return "" if name is None else f"; did you mean {name}?"
