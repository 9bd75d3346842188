"""O-larnnithipong's reaching task (2018, ch. 7) and ten poses (ch. 8), on a simulated glove.

The thesis measured people, against the poses asked of them, so its errors include theirs. Its
figures are context: this simulation, scored against its own truth, does not reproduce them.
"""

import argparse

import numpy as np
from scipy.spatial.transform import Rotation

from estimation.models import hand

# The thesis's Kalman filter was its sensor's own; this project's causal one stands in for it.
METHODS = {
    "fixed bias": ({"method": "fixed-bias"}, "11.5 9.3 11.1"),
    "gravity and north": ({"method": "olarnnithipong"}, "5.2 4.6 4.9"),
    "Kalman": ({"method": "default", "causal": True}, "5.2 4.3 4.8"),
    "fused": ({}, ""),
}
PUBLISHED_H = {"x": 80.8, "y": 89.4, "z": 89.5}


def run(glove, options):
    arrays = (glove.t, glove.gyr, glove.acc, glove.mag)
    return hand.track_glove(*arrays, position=glove.position, **options)


def ten_poses(subjects, methods):
    angles, places = {name: [] for name in methods}, {name: [] for name in methods}
    for seed in range(subjects):
        glove = hand.simulate("poses", seed=seed, pause=3.0, rate=60.0)
        true = Rotation.from_quat(glove.quat[glove.marks, 0], scalar_first=True)
        for name, (options, _) in methods.items():
            motion = run(glove, options)
            found = Rotation.from_quat(motion.quat[glove.marks, 0], scalar_first=True)
            angles[name].extend(
                np.abs((true.inv() * found).as_euler("xyz", degrees=True))
            )  # eq. 8.3
            places[name].extend(100 * np.abs(motion.joints - glove.joints)[glove.marks, 0])
    print(f"Ten poses, {subjects} simulated subjects: mean error in x, y and z")
    for name, (_, published) in methods.items():
        turn, place = (" ".join(f"{x:.2f}" for x in np.mean(e[name], 0)) for e in (angles, places))
        thesis = f"   thesis, real: {published}°, 1.7 1.0 3.5 cm" if published else ""
        print(f"  {name:18} {turn}°   {place} cm{thesis}")
    for i, axis in enumerate("xyz"):
        test = hand.rank_test({name: np.array(errors)[:, i] for name, errors in angles.items()})
        print(
            f"About {axis}: Kruskal-Wallis H = {test.statistic:.1f}, p = {test.pvalue:.2g} "
            f"(thesis, real, three methods: H = {PUBLISHED_H[axis]})"
        )
        for (first, second), (z, _, adjusted) in test.pairs.items():
            print(f"  {first} against {second}: Dunn's z = {z:+.1f}, adjusted p = {adjusted:.2g}")


def reaching(subjects, methods):
    print(f"Reaching, {subjects} simulated subjects (thesis, real: five targets in 23.75 s)")
    gloves = [hand.simulate("reach", seed=seed) for seed in range(subjects)]
    for name, (options, _) in methods.items():
        times = []
        for glove in gloves:
            motion = run(glove, options)
            # The scripted subject cannot try again, so each trial is scored on its own.
            grasps = [hand.grasp_times(motion, [cube])[0] for cube in glove.cubes[1::2]]
            times.append(grasps - glove.t[glove.marks[::2]])
        print(
            f"  {name:18} {np.isfinite(times).sum()} of {np.size(times)} targets grasped, "
            f"each {np.nanmean(times):.2f} s after the home cube"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="two subjects, and two methods")
    small = parser.parse_args().small
    methods = dict(list(METHODS.items())[: 2 if small else None])
    ten_poses(2 if small else 30, methods)
    reaching(
        2 if small else 10, {k: v for k, v in methods.items() if k not in ("fixed bias", "Kalman")}
    )


if __name__ == "__main__":
    main()
