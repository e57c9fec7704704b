"""Subsampling an acquisition to the volumes that are nearest to another protocol."""

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import cosines
from dipy_sc.base._messages import opt
from dipy_sc.schemes._pool import Pool
from dipy_sc.schemes._request import SubsetRequest
from dipy_sc.schemes._selection import ChosenVolumes
from dipy_sc.schemes._subset_options import KeepOptions
from dipy_sc.table._shells import Shelled
from dipy_sc.table._table import Table


def choose_like(table: Table, protocol: Table, options: KeepOptions) -> ChosenVolumes:
    """Match distinct volumes to each shell of a protocol, minimising the sum of the angles."""
    pool = Pool.of(table, options)
    shelled = pool.shelled
    targets = shelled.directions_in(Shelled.of(protocol, options.tolerance), opt("like"))
    counts = np.array([len(target) for target in targets])
    request = SubsetRequest.of(pool, [pool.of_volumes(counts)], options)
    parts = [request.b0s()]
    for number, target in enumerate(targets):
        volumes = shelled.shells[number].indices
        cost = np.arccos(cosines(target, shelled.u[shelled.rows(number)], options.antipodal))
        cost[:, np.isin(volumes, pool.keep)] -= np.pi * len(target) + 1
        parts.append(volumes[scipy.optimize.linear_sum_assignment(cost)[1]])
    request.warn_of_pairs(indices := request.indices(*parts))
    return request.chosen(indices, request.bound())
