"""One function a job: files in, files out. Importing a module here declares its jobs."""

# In the order of the commands in --help.
from dipy_sc.jobs import _plan, _design, _select, _many, _join, _tables  # noqa: F401, I001
