"""Choosing the plugin that runs one of our workflows."""

import sys
from importlib import import_module
from typing import Any

import networkx as nx
from nipype import Workflow, config

# Our subclasses of Nipype's plugins, by module and class.
_PATCHED_PLUGINS = {
    "MultiProc": ("_multiproc", "MultiProcPlugin"),
    "LegacyMultiProc": ("_multiproc", "MultiProcPlugin"),
    "SLURM": ("_slurm", "SLURMPlugin"),
    "SLURMGraph": ("_slurm", "SLURMGraphPlugin"),
}
LOCAL_PLUGINS = ("Linear", "MultiProc", "LegacyMultiProc")


def available_plugins() -> list[str]:
    """Return the names of Nipype's plugins. On Windows, none can be imported, for lack of `pwd`."""
    try:
        from nipype.pipeline import plugins
    except ImportError:
        return []
    return [name.removesuffix("Plugin") for name in dir(plugins) if name.endswith("Plugin")]


class LinearPlugin:
    """Runs one node after another, where Nipype's plugins are not available."""

    plugin_args = None

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the graph."""
        for node in nx.topological_sort(graph):
            node.run(updatehash=updatehash)


def _runner(name: str, plugin_args: Any) -> Any:
    """Return our subclass of a plugin, or its name if Nipype lacks the members that we rely on."""
    if name in LOCAL_PLUGINS and (sys.platform == "win32" or not available_plugins()):
        return LinearPlugin()  # on Windows, MultiProc also fails to measure the memory
    if name not in _PATCHED_PLUGINS:
        return name
    module, class_name = _PATCHED_PLUGINS[name]
    patched = getattr(import_module(f"nipype_interfaces.{module}"), class_name)
    original = patched.__base__(plugin_args=plugin_args)
    if all(hasattr(original, member) for member in patched.relies_on):
        return patched(plugin_args=plugin_args)
    return name


class WatchedWorkflow(Workflow):
    """A workflow that runs with the patched version of a plugin, where there is one."""

    def run(self, plugin: Any = None, plugin_args: Any = None, updatehash: bool = False) -> Any:
        """Run the workflow, with the same arguments as Nipype's `Workflow.run`."""
        plugin = plugin or config.get("execution", "plugin")
        runner = _runner(plugin, plugin_args) if isinstance(plugin, str) else plugin
        return super().run(runner, plugin_args, updatehash)
