"""A study's folder under races, damage and edits."""

import concurrent.futures
import json
import os
import shutil
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimation as est
from estimation.cli.main import main
from estimation.core.references import call_reference
from estimation.evaluation import Trials, store
from estimation.evaluation.code_digest import code_digest

SAMPLES = Path(__file__).parents[1] / "samples"


def study(shift=0.0, limit=np.inf, vectorised=True, **more):
    """The study of the samples. `limit` changes only the trials whose first draw exceeds it."""
    return est.Study(
        lambda key: (0.0, jax.random.normal(key, (9,))),
        {
            "mean": lambda y: jnp.where(y[0] > 2, jnp.nan, y.mean() + shift),
            "first": lambda y: jnp.minimum(y[0], limit),
        },
        metrics={"rmse": lambda estimate, truth: jnp.abs(estimate - truth)},
        vectorised=vectorised,
        **more,
    )


def run(folder, trials=12, seed=0, **options):
    return est.monte_carlo(study(**options), trials, seed=seed, chunk=6, out=folder)


def assert_same(a, b):
    np.testing.assert_array_equal(a.status, b.status)
    assert list(a.metrics) == list(b.metrics)
    np.testing.assert_allclose(a.metrics["rmse"], b.metrics["rmse"], rtol=1e-12)


@pytest.fixture(scope="module")
def whole():
    return run(None)


@pytest.fixture
def written(monkeypatch):
    chunks, write = [], store.write_chunk
    monkeypatch.setattr(store, "write_chunk", lambda *a: chunks.append(a[1][1:]) or write(*a))
    return chunks


@pytest.mark.parametrize("seeds", [(0, 1, 2, 3), (5, 5, 5, 5)])
def test_of_studies_started_at_once_only_equal_ones_share_a_folder(
    tmp_path, whole, seeds, monkeypatch
):
    monkeypatch.delattr(os, "link")
    barrier = threading.Barrier(len(seeds))

    def start(folder, seed):
        barrier.wait()
        try:
            store.claim(folder, store.Header(whole.description | {"seed": seed}, "code"))
        except ValueError as error:
            assert "its seed changed" in str(error)
            return None
        return seed

    with concurrent.futures.ThreadPoolExecutor(len(seeds)) as pool:
        for folder in (tmp_path / str(attempt) for attempt in range(100)):
            accepted = list(pool.map(start, [folder] * len(seeds), seeds))
            winner = Trials.load(folder).description["seed"]
            assert accepted == [seed if seed == winner else None for seed in seeds]
            assert [file.name for file in folder.iterdir()] == ["study.json"]


def test_a_start_that_was_killed_blocks_nobody(tmp_path, whole):
    store.write_header(tmp_path / ".chosen" / "a.json", store.Header(whole.description, "code"))
    assert_same(run(tmp_path), whole)


@pytest.mark.parametrize("version", [1, 2])
def test_no_damaged_byte_or_cut_loads_other_values_or_a_part(tmp_path, version):
    folder = shutil.copytree(SAMPLES / f"montecarlo_v{version}", tmp_path / "study")
    path, intact = folder / "chunks" / "0_0_6.npz", Trials.load(folder)
    assert (intact.status[0, 0] >= 0).tolist() == [True] * 6 + [False] * 6
    content = path.read_bytes()
    for at, byte in enumerate(content):
        flipped = content[:at] + bytes([byte ^ (1 << at % 8)]) + content[at + 1 :]
        for damaged in (flipped, content[:at]):
            path.write_bytes(damaged)
            loaded = Trials.load(folder)
            # Version 1 has bytes that mean nothing and that nothing checks, such as dates.
            if version == 1 and loaded.metrics:
                assert_same(loaded, intact)
            else:
                assert not loaded.metrics and (loaded.status == -1).all()


def test_a_version_2_folder_resumes(tmp_path, whole):
    assert_same(run(shutil.copytree(SAMPLES / "montecarlo_v2", tmp_path / "study")), whole)


def test_only_swapped_and_foreign_chunks_run_again(tmp_path, written):
    expected = run(tmp_path / "own", 24)
    run(tmp_path / "other", 24, shift=1.0)
    own, other = (tmp_path / name / "chunks" for name in ("own", "other"))
    shutil.copy(own / "0_0_6.npz", own / "0_6_12.npz")
    shutil.copy(other / "0_12_18.npz", own)
    np.savez(own / "7_0_99.npz", np.ones(3))
    written.clear()
    assert_same(run(tmp_path / "own", 24), expected)
    assert sorted(written) == [(6, 12), (12, 18)]
    assert_same(Trials.load(tmp_path / "own"), expected)


def test_a_misnamed_chunk_of_version_1_runs_again(tmp_path, whole, written):
    folder = shutil.copytree(SAMPLES / "montecarlo_v1", tmp_path / "study")
    shutil.copy(folder / "chunks" / "0_0_6.npz", folder / "chunks" / "0_6_12.npz")
    assert_same(run(folder), whole)
    assert written == [(6, 12)]
    assert_same(Trials.load(folder), whole)


@pytest.mark.parametrize("vectorised", [True, False])
def test_a_change_that_shows_in_one_trial_is_refused_and_a_harmless_one_is_not(
    tmp_path, whole, vectorised
):
    run(tmp_path, vectorised=vectorised)
    second, _ = sorted(float(study().replay(trial).data[0]) for trial in range(12))[-2:]
    with pytest.raises(ValueError, match="'first' now gives another rmse"):
        run(tmp_path, limit=second, vectorised=vectorised)
    assert_same(Trials.load(tmp_path), whole)
    assert_same(run(tmp_path, limit=99.0, vectorised=vectorised), whole)
    assert_same(Trials.load(tmp_path), whole)


def test_a_changed_bound_replaces_the_stored_one(tmp_path):
    run(tmp_path, bound=lambda: np.ones((1, 1, 1)))
    assert run(tmp_path, bound=lambda: np.full((1, 1, 1), 4.0)).bound() == 2
    assert Trials.load(tmp_path).bound() == 2


STUDY = """
import pathlib, numpy as np, estimation as est

NOISE = float(pathlib.Path(__file__).with_name("noise.txt").read_text())

class Level(est.Model):
    def initial(self):
        return 0.0, est.Gaussian(1.0)

    def transition(self, x, u, dt):
        return x, est.Gaussian(0.0)

    def observe(self, x, u):
        return {"y": (x, est.Gaussian(NOISE))}

def study(vectorised=False):
    return est.Study(
        lambda key: (0.0, est.Data([0, 1], {"y": [3.0, 6.0]})),
        {"filter": lambda data: est.filter(Level(), data)},
        metrics={"last": lambda result, truth: result.mean[-1]},
        vectorised=vectorised,
    )
"""


def test_a_file_that_a_study_reads_at_import_is_never_ignored(tmp_path, capsys):
    def command(noise, out):
        (tmp_path / "noise.txt").write_text(noise)
        with pytest.raises(SystemExit) as stop:
            main(["montecarlo", str(tmp_path / "level.toml"), "--out", str(tmp_path / out)])
        return stop.value.code, Trials.load(tmp_path / out).metrics["last"][0, 0, 0]

    (tmp_path / "level.py").write_text(STUDY)
    (tmp_path / "level.toml").write_text('study = "level.py:study"\ntrials = 2')
    assert command("1", "first") == (0, pytest.approx(3))
    assert command("2", "first") == (1, pytest.approx(3))
    assert "holds another study" in capsys.readouterr().err
    assert command("2", "second") == (0, pytest.approx(1.5))
    assert json.loads((tmp_path / "second" / "study.json").read_text())["version"] == 2


@pytest.mark.parametrize("vectorised", [True, False])
def test_the_digest_follows_what_a_model_reads_and_not_its_comments(tmp_path, vectorised):
    def digest(noise, comment=""):
        (tmp_path / "noise.txt").write_text(noise)
        (tmp_path / "level.py").write_text(comment + STUDY)
        options = {"vectorised": vectorised}
        return code_digest(call_reference("level.py:study", options, tmp_path))

    assert digest("1") == digest("1", "# A comment.\n") != digest("2")
