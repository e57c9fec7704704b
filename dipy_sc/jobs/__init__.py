"""One function for each job, which reads and writes files. Importing a module declares its jobs."""

# In the order of the commands in --help.
from dipy_sc.jobs import _plan, _design, _select, _evaluate, _subsets  # noqa: F401, I001
from dipy_sc.jobs import _join, _tables, _check, _compare  # noqa: F401
