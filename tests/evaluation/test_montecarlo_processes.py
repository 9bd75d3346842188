"""One study, with a user's own model, in processes that get killed."""

import os
import signal
import subprocess
import sys
import threading
import time

import pandas
import pytest
from distributed import Client, LocalCluster

from estimation.cli.main import main

STUDY = """
import jax.numpy as jnp, numpy as np, estimation as est

class Walk(est.Model):
    def initial(self):
        return 0.0, est.Gaussian(1.0)

    def transition(self, x, u, dt):
        return jnp.sin(x), est.Gaussian(0.3)

    def observe(self, x, u):
        return {"y": (x, est.Gaussian(0.5))}

def study(steps: int):
    simulate = lambda key: est.simulate(Walk(), key, np.arange(steps))
    return est.Study(simulate, {"filter": lambda data: est.filter(Walk(), data)})
"""
CHUNKS = 120


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "walk.py").write_text(STUDY)
    (folder / "walk.toml").write_text(
        f'study = "walk.py:study"\ntrials = {8 * CHUNKS}\noptions.steps = 3000'
    )
    assert run(folder, "alone") == 0
    return folder


def arguments(folder, name, *extra):
    return ["montecarlo", str(folder / "walk.toml"), "--out", str(folder / name), *extra]


def run(*args):
    with pytest.raises(SystemExit) as stop:
        main(arguments(*args))
    return stop.value.code


def wait_for_chunks(folder, count):
    deadline = time.monotonic() + 200
    while len(list(folder.glob("chunks/*.npz"))) < count and time.monotonic() < deadline:
        time.sleep(0.005)


def assert_same_as_alone(folder, name):
    alone, other = (pandas.read_csv(folder / each / "trials.csv") for each in ("alone", name))
    assert len(alone) == 8 * CHUNKS
    pandas.testing.assert_frame_equal(alone, other, rtol=1e-9, atol=0)


def test_a_killed_run_resumes(folder):
    command = [sys.executable, "-m", "estimation.cli", *arguments(folder, "killed", "--chunk", "8")]
    with subprocess.Popen(command) as process:
        wait_for_chunks(folder / "killed", 3)
        process.kill()
    assert 3 <= len(list(folder.glob("killed/chunks/*.npz"))) < CHUNKS
    assert run(folder, "killed") == 0
    assert_same_as_alone(folder, "killed")


def test_two_workers_agree_with_one_process_even_if_one_dies(folder):
    local = dict(host="127.0.0.1", dashboard_address=None, worker_dashboard_address=None)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **local) as cluster,
        Client(cluster) as client,
    ):
        on_cluster = ("--chunk", "8", "--scheduler", cluster.scheduler_address)
        assert run(folder, "cluster", *on_cluster) == 0
        victim, survived = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for_chunks(folder / "bereaved", 3)
            os.kill(victim, signal.SIGKILL)
            survived.append(len(list(folder.glob("bereaved/chunks/*.npz"))))

        killer = threading.Thread(target=kill)
        killer.start()
        assert run(folder, "bereaved", *on_cluster) == 0
        killer.join()
    assert survived[0] < CHUNKS
    assert_same_as_alone(folder, "cluster")
    assert_same_as_alone(folder, "bereaved")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('study = "walk.py:study"\ntrails = 5', "did you mean trials"),
        ('study = "walk.py:study"\noptions.step = 5', "did you mean 'steps'"),
        ('study = "walk.py:study"\noptions.steps = 5', "holds another study"),
    ],
)
def test_a_wrong_or_changed_config_is_refused(folder, text, message, capsys):
    (folder / "other.toml").write_text(text)
    with pytest.raises(SystemExit) as stop:
        main(["montecarlo", str(folder / "other.toml"), "--out", str(folder / "alone")])
    assert stop.value.code == 1
    assert message in capsys.readouterr().err
