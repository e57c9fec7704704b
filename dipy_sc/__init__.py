"""Gradient directions for diffusion MRI, chosen by spherical codes.

Angles are in degrees, b is in s/mm2, and volumes are numbered from 0. Inputs are never changed. Bad
input raises `SchemeError`, a ``ValueError``, and warnings are of the class `SchemeWarning`.

Shared options
--------------
weight : float, default 0.5
    The objective is weight * (mean separation of the shells) + (1 - weight) * (separation of all
    shells together).
shell_weights : "count", "equal" or numbers, default "count"
    The shells' shares in that mean: by their counts, alike, or as given.
antipodal : bool, default True
    False treats u and -u as different points.
tolerance : float, optional
    b-values this close are one shell; see `find_shells`.
solver : str or PuLP solver, optional
    For MILP and proofs; HiGHS by default.
rng : int or numpy Generator, default 0
    The same call gives the same result, whatever `num_threads` is, unless `time_limit` is set.
effort : float, default 1
    Scales the work, which is counted in steps.
time_limit : float, optional
    Seconds, not counting compilation, after which the best so far is returned.
num_threads : int, optional
    All usable cores by default; up to 16 help.
progress : bool, default False
    Show a progress bar on stderr.
"""

import lazy_loader as _lazy_loader

# The public names are declared in __init__.pyi, and each is imported on first use.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
