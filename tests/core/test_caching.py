import os
import subprocess
import sys

SCRIPT = """
import estimation as est

class Level(est.Model):
    sensor: est.Cost

    def initial(self):
        print("traced")
        return {"level": 0.0}, est.Gaussian(PRIOR)

    def transition(self, x, u, dt):
        return x, est.Gaussian(0.0)

    def observe(self, x, u):
        return {"y": (x["level"], self.sensor)}

result = est.filter(Level(est.Gaussian(1.0)), est.Data([0, 1], {"y": [3.0, 6.0]}))
print(f"{result.mean['level'][-1]:.3f} {result.status}")
"""


def test_a_second_process_reuses_the_work_unless_it_is_damaged_or_stale(tmp_path):
    script, cache = tmp_path / "script.py", tmp_path / "cache"

    def run():
        environment = os.environ | {"ESTIMATION_CACHE": str(cache)}
        done = subprocess.run(
            [sys.executable, script], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return "traced" in done.stdout, done.stdout.splitlines()[-1]

    script.write_text(SCRIPT.replace("PRIOR", "1.0"))
    assert run() == (True, "3.000 ok")
    assert run() == (False, "3.000 ok")
    for file in cache.glob("*/*"):
        file.write_bytes(file.read_bytes()[:-7])
    assert run() == (True, "3.000 ok")
    script.write_text(SCRIPT.replace("PRIOR", "0.5"))
    assert run() == (True, "1.500 ok")
