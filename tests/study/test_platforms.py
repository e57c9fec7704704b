"""Windows and macOS, as far as Linux can simulate them, and other versions of Nipype."""

import os
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import pytest
import truth
from studies import add, statuses

import dipy_sc as sc
from dipy_sc.base._messages import recorded_warnings, warn

WITHOUT_POSIX = """
import os, pathlib, shutil, signal, subprocess, sys
for name in ("pwd", "grp", "fcntl", "resource", "termios"):
    sys.modules[name] = None
del os.sched_getaffinity, os.O_NOFOLLOW, signal.SIGHUP
"""
STUDY = """
from dipy_sc.cli import main
if __name__ == "__main__":
    assert main(["study", "bids", {out!r}, "-n", "6", "--effort", "0.1", "--nprocs", "2"]) == 0
"""


def run(script, out="out", **environment):
    add("sub-01")
    add("sub-02")
    Path("script.py").write_text(script + STUDY.format(out=out), "utf-8")
    ended = subprocess.run(
        [sys.executable, "script.py"], capture_output=True, env=os.environ | environment
    )
    assert ended.returncode == 0, ended.stderr.decode()
    return ended.stdout.decode(errors="replace"), ended.stderr.decode(errors="replace")


def test_nodes_workflows_and_studies_need_no_module_that_windows_lacks(here):
    script = """
from dipy_sc.interfaces import SubsampleDWI, init_subsample_wf
image = os.path.abspath("bids/sub-01/dwi/sub-01_dwi.nii.gz")
assert len(SubsampleDWI(in_file=image, n_dirs=6).run().outputs.indices) == 14
workflow = init_subsample_wf(8)
workflow.inputs.inputnode.in_file, workflow.base_dir = image, "work"
workflow.run()
"""
    run(WITHOUT_POSIX + script)
    assert statuses() == ["ok", "ok"]
    assert len(list(here.rglob("subsampled_fa.nii.gz"))) == 1
    assert not list(here.rglob(".dipy-sc*"))


def test_a_lock_holds_without_fcntl():
    script = """
import threading, time
from dipy_sc.io._files.processes import locked_folder
events = []
def work():
    with locked_folder(pathlib.Path()):
        events.append("in"), time.sleep(0.05), events.append("out")
threads = [threading.Thread(target=work) for _ in range(3)]
[each.start() for each in threads], [each.join() for each in threads]
assert events == ["in", "out"] * 3
"""
    subprocess.run([sys.executable, "-c", WITHOUT_POSIX + script], check=True)


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_other_start_methods_print_no_more_than_fork_on_a_cp1252_console(method):
    script = f"import multiprocessing; multiprocessing.set_start_method({method!r}, force=True)"
    printed, errors = run(script, "\u7814\u7a76", PYTHONIOENCODING="cp1252")
    assert errors == ""
    assert printed.splitlines() == [
        "2 of 2 scans done.",
        r"Wrote \u7814\u7a76/quality.tsv and quality.html.",
    ]


def test_nipype_s_own_plugin_serves_if_its_private_names_change():
    script = """
import inspect
from nipype.pipeline import plugins
source = inspect.getsource(plugins.multiproc).replace("_task_obj", "_futures")
exec(source, vars(plugins.multiproc))
plugins.MultiProcPlugin = plugins.multiproc.MultiProcPlugin
"""
    assert "2 of 2 scans done." in run(script)[0]


def test_silencing_warnings_in_one_thread_leaves_the_others_alone():
    inside, done, filters = threading.Event(), threading.Event(), list(warnings.filters)

    def silenced():
        with recorded_warnings():
            inside.set()
            done.wait()

    thread = threading.Thread(target=silenced)
    thread.start()
    inside.wait()
    with pytest.warns(sc.SchemeWarning, match="heard"):
        warn("heard")
    done.set()
    thread.join()
    sc.plan(20, "dti", within=truth.random_table([30], n_b0=3))
    assert warnings.filters == filters


def test_only_the_command_line_catches_warnings():
    users = [
        p for p in Path(sc.__file__).parent.rglob("*.py") if "catch_warnings(" in p.read_text()
    ]
    assert [path.name for path in users] == ["_main.py"]
