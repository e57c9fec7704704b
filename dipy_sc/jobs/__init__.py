"""One function a job: files in, files out. Importing a module here declares its jobs."""

from dipy_sc.jobs import _design, _select, _tables  # noqa: F401
