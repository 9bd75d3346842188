"""A 3D replay of a sensor, a skeleton or a hand, as one HTML file that needs no network."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..io.output.atomic import PathLike, write_text
from .scene import name_list, scene_page

_MAX_RATE = 120.0
_MAX_POSES = 300_000  # Frames times things drawn: a file of 12 MB at most.


def write_replay(
    path: PathLike,
    t: ArrayLike,
    quat: ArrayLike,
    position: ArrayLike | None = None,
    *,
    names: str | Sequence[str] | None = None,
    bones: ArrayLike | None = None,
    widths: ArrayLike | None = None,
    points: Mapping[str, ArrayLike] | None = None,
    title: str = "Replay",
    inputs: Iterable[PathLike] = (),
) -> Path:
    """Write a page that plays S segments over the N times `t`, unless `path` is one of `inputs`.

    Args:
        quat: (N, 4) or (N, S, 4); w, x, y, z, from each segment's frame to a frame with z up.
        position: (N, 3) or (N, S, 3); each segment's origin in metres. Without it, the segments
            turn in place, side by side.
        names: one for each segment.
        bones: (S, 3); each segment's far end in its own frame. A segment without one, or with a
            zero one, is drawn as a sensor: a box with its axes.
        widths: (S,); each bone's level width in metres, as for a palm. Zero gives the usual one.
        points: named (N, 3) tracks, such as markers, drawn as dots with a trail.

    A segment or point is hidden while it is NaN. Fast or long recordings are thinned.
    """
    page = replay_html(
        t, quat, position, names=names, bones=bones, widths=widths, points=points, title=title
    )
    return write_text(path, page, inputs=inputs)


def replay_html(
    t: ArrayLike,
    quat: ArrayLike,
    position: ArrayLike | None = None,
    *,
    names: str | Sequence[str] | None = None,
    bones: ArrayLike | None = None,
    widths: ArrayLike | None = None,
    points: Mapping[str, ArrayLike] | None = None,
    title: str = "Replay",
) -> str:
    """Return the page of `write_replay`, for `Report.embed`."""
    time = np.asarray(t, float)
    if time.ndim != 1 or not time.size:
        raise ValueError(f"t must hold one or more times, as (N,), but has shape {time.shape}")
    if not np.isfinite(time).all() or (np.diff(time) < 0).any():
        raise ValueError("t must be finite and must not go backward")
    turns = _per_segment("quat", quat, len(time), 4)
    count = turns.shape[1]
    places = None if position is None else _per_segment("position", position, len(time), 3)
    if places is not None and places.shape[1] != count:
        raise ValueError(f"quat has {count} segments, but position has {places.shape[1]}")
    labels = name_list(names)
    if labels and len(labels) != count:
        raise ValueError(f"{len(labels)} names were given for {count} segments")
    ends = np.zeros((count, 3)) if bones is None else np.atleast_2d(np.asarray(bones, float))
    if ends.shape != (count, 3) or not np.isfinite(ends).all():
        raise ValueError(f"bones must be finite, of shape ({count}, 3); its shape is {ends.shape}")
    breadths = np.zeros(count) if widths is None else np.atleast_1d(np.asarray(widths, float))
    if breadths.shape != (count,) or not (np.isfinite(breadths) & (breadths >= 0)).all():
        raise ValueError(f"widths must be {count} numbers of 0 or more, not {breadths.tolist()}")
    tracks = {str(name): np.asarray(track, float) for name, track in (points or {}).items()}
    for name, track in tracks.items():
        if track.shape != (len(time), 3):
            raise ValueError(f"points[{name!r}] has shape {track.shape}, not ({len(time)}, 3)")

    kept = _frames(time, count + len(tracks))
    dots = np.reshape([track[kept] for track in tracks.values()], (-1, len(kept), 3)).swapaxes(0, 1)
    origin = np.zeros(3)
    if places is not None:
        places = places[kept]
        # Single precision would lose the motion in map coordinates.
        if len(known := places[np.isfinite(places).all(axis=-1)]):
            origin = known[0]
    scene = {
        "names": labels,
        "bones": ends.tolist(),
        "widths": breadths.tolist(),
        "pointNames": list(tracks),
        "start": time[0],
        "t": _packed(time[kept] - time[0], "<f8"),
        "quat": _packed(turns[kept]),
        "position": None if places is None else _packed(places - origin),
        "points": _packed(dots - origin),
        "note": f"{len(kept):,} of {len(time):,} samples" if len(kept) < len(time) else "",
    }
    return scene_page(title, "replay.js", scene)


def _per_segment(name: str, values: ArrayLike, rows: int, width: int) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim not in (2, 3) or (len(array), array.shape[-1]) != (rows, width) or not array.size:
        raise ValueError(
            f"{name} must have shape ({rows}, {width}) or ({rows}, segments, {width}), "
            f"one row for each time, but has shape {array.shape}"
        )
    return array.reshape(rows, -1, width)


def _frames(t: np.ndarray, things: int) -> np.ndarray:
    """The rows to keep, with the first and last among them."""
    ticks = np.floor((t - t[0]) * _MAX_RATE + 0.25)
    rows = np.flatnonzero(np.diff(ticks, prepend=-1))
    stride = -(-len(rows) * things // _MAX_POSES)
    return np.union1d(rows[::stride], [len(t) - 1])


def _packed(values: np.ndarray, dtype: str = "<f4") -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()
