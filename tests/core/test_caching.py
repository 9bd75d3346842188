"""Each run is a process of its own, since the cache matters only between processes."""

import json
import os
import py_compile
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import estimation as est

# Every loop of an estimator goes through `make_jaxpr` when it is traced.
COUNTING = """
import json, os, pathlib, warnings
import jax, numpy as np
import estimation as est

est.native.api.is_allowed()  # The self-test traces a loop of its own.
traces, make_jaxpr = [], jax.make_jaxpr
jax.make_jaxpr = lambda *args, **kwargs: traces.append(1) or make_jaxpr(*args, **kwargs)

def report(*values):
    print(json.dumps([bool(traces), *(round(float(value), 3) for value in values)]))
    traces.clear()
"""


@pytest.fixture
def run(tmp_path):
    def run(script, **variables):
        (tmp_path / "script.py").write_text(COUNTING + script)
        variables["ESTIMATION_CACHE"] = str(tmp_path / "cache")
        variables["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        done = subprocess.run(
            [sys.executable, "script.py"],
            cwd=tmp_path,
            env=os.environ | variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        assert "compilation cache" not in done.stderr
        return [json.loads(line) for line in done.stdout.splitlines() if line.startswith("[")]

    return run


USERS = """
def define(prior):
    exec(f'''
class Level(est.Model):
    def initial(self):
        return 0.0, est.Gaussian({prior})

    def transition(self, x, u, dt):
        return x, est.Gaussian(0.0)

    def observe(self, x, u):
        return dict(y=(x, est.Gaussian(1.0)))
''', globals())
    report(est.filter(Level(), est.Data([0, 1], {"y": [3.0, 6.0]})).mean[-1])

@est.cached_jit
def scaled(x):
    return x * float(os.environ["PRIOR"])

define('float(os.environ["PRIOR"])')
define(2.0)
report(scaled(np.ones(())))
"""


def test_a_users_code_is_traced_again_and_only_its_machine_code_is_kept(run, tmp_path):
    def expected(prior):
        means = [round(9 / (2 + scale**-2), 3) for scale in (prior, 2)]
        return [[True, means[0]], [True, means[1]], [False, prior]]

    assert run(USERS, PRIOR="1") == expected(1)
    assert run(USERS, PRIOR="0.5") == expected(0.5)
    assert {folder.name for folder in (tmp_path / "cache").iterdir()} == {"kernels", "xla"}


SHIPPED = """
import pathlib
import equinox as eqx
import numpy as np
import estimation as est

GAIN = 2.0
OFFSET = float(pathlib.Path(__file__).with_name("offset.toml").read_text())

class Step(eqx.Module):
    def size(self):
        return 1.0

@est.cached_jit
def total(step, x):
    from . import late
    from .core.status import _silenced

    add = lambda sum, _: (sum + GAIN * step.size() * late.FACTOR, None)
    return est.native.scan(add, np.float32(OFFSET), length=3)[0] * x * (1 - 2 * _silenced.value)
"""
CALL = """
from estimation import toy
from estimation.core import status

def call(x=np.float32(1)):
    report(toy.total(toy.Step(), x))
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the package, with a function that depends on source, data and a late import."""
    folder = shutil.copytree(Path(est.__file__).parent, tmp_path / "estimation")
    (folder / "toy.py").write_text(SHIPPED)
    (folder / "late.py").write_text("FACTOR = 1.0")
    (folder / "offset.toml").write_text("0.0")
    return folder


def edit_unseen(path, old, new):
    """An edit that keeps the size and the time stamp."""
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES_IN_MEMORY = """
import importlib

def anew():
    jax.clear_caches()
    call()

call()
with status.never_throwing(True):
    call()
with jax.default_matmul_precision("highest"):
    call()
call(jax.numpy.asarray(1.0))
toy.GAIN = 3.0
anew()
toy.Step.size = lambda self: float(os.environ["SIZE"])
anew()
importlib.reload(toy)
call()
"""


def test_shipped_code_is_not_traced_again_unless_it_or_its_context_differs(run, package, tmp_path):
    first = run(CALL + CHANGES_IN_MEMORY, SIZE="5")
    assert [value for _, value in first] == [6, -6, 6, 6, 9, 45, 6]
    assert all(traced for traced, _ in first[:6])
    for entry in (tmp_path / "cache" / "functions").iterdir():
        assert entry.read_bytes().count(b"native_loop_") > 1  # in the program, beside the header
    second = run(CALL + CHANGES_IN_MEMORY, SIZE="7")
    assert second == [[value == 63, value] for value in (6, -6, 6, 6, 9, 63, 6)]

    for file in (tmp_path / "cache").glob("*/*"):
        file.write_bytes(file.read_bytes()[:-7])
    assert run(CALL + "call()") == [[True, 6]]
    assert run(CALL + "call()") == [[False, 6]]


def test_no_edit_of_the_packages_files_leaves_an_old_trace(run, package):
    save = "p = pathlib.Path(toy.__file__); p.write_text(p.read_text().replace('2.0', '10.0'))\n"
    assert run(CALL + save + "call()") == [[True, 6]]
    assert run(CALL + "call()") == [[True, 30]]

    # Python itself runs the stale bytecode, and that trace must not outlive it.
    py_compile.compile(package / "late.py")
    edit_unseen(package / "late.py", "1.0", "2.0")
    edit_unseen(package / "offset.toml", "0.0", "1.0")
    assert run(CALL + "call()") == [[True, 31]]
    shutil.rmtree(package / "__pycache__")
    assert run(CALL + "call()") == [[True, 61]]


def test_a_command_starts_a_second_time_without_tracing(run, tmp_path):
    t = np.arange(300) / 100
    columns = np.c_[t, np.full((300, 3), 1e-3), np.tile([0.1, 0.2, 9.8], (300, 1))]
    header = "time (s),gx (rad/s),gy (rad/s),gz (rad/s),ax (m/s^2),ay (m/s^2),az (m/s^2)"
    np.savetxt(tmp_path / "imu.csv", columns, delimiter=",", header=header, comments="")
    script = """
from estimation.cli.main import main
try:
    main(["orient", "imu.csv", "--out", "q.csv"])
except SystemExit as stop:
    report(stop.code or 0)
"""
    assert run(script) == [[True, 0]]
    first = (tmp_path / "q.csv").read_text()
    assert run(script) == [[False, 0]]
    assert (tmp_path / "q.csv").read_text() == first
