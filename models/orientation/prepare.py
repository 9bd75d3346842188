"""Pre-integration: from samples at any rate to the few rows a second that the model runs on."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import estimation as est
from estimation import native
from estimation.arrays import (
    eager,
    float64,
    is_traced,
    namespace,
    on_host,
    pack,
    scan_chunks,
    select,
    unpack,
)

from .conditions import Block, History, assess
from .frames import Flag, Scalar
from .samples import Samples
from .strapdown import Sample, Strapdown, Sums, integrate

PERIOD = 0.2  # s
_ROUNDING = 1e-6  # s
# The variance of a hidden turn, in rad², after which a block does not wait to fill.
_NOTABLE_DOUBT = 1e-4
# Such early ends are rationed, so that the stamps alone bound the number of blocks, as a trace
# needs: a few to begin with, one more each period, and one for each step longer than `_LONG_STEP`.
_FIRST_RATION, _LONG_STEP = 100, 0.03  # blocks; s


class Integrator(NamedTuple):
    strapdown: Strapdown
    sums: Sums
    history: History
    ration: Scalar

    @classmethod
    def start(cls) -> "Integrator":
        return cls(Strapdown.start(), Sums.empty(), History.start(), np.array(_FIRST_RATION, float))


class Track(NamedTuple):
    """For each sample: the strapdown attitude, the latest rate, and whether it ends a block.

    `doubt` is the part of `Block.doubt` that has built up since the last block.
    """

    attitude: Float[Any, "... 4"]
    gyr: Float[Any, "... 3"]
    doubt: Float[Any, "..."]
    clipped: Bool[Any, "..."]
    closes: Bool[Any, "..."]


class Row(NamedTuple):
    """A block, and its mean gyroscope reading."""

    block: Block
    gyr: Float[Any, "... 3"]

    def measurements(self) -> dict[str, Array]:
        return {"gyr": self.gyr}


NOTHING = Row(Block.empty(), np.zeros(3))
_START = pack(Integrator.start())


class Blocks(NamedTuple):
    """A pre-integrated recording: packed rows, and what carries estimates back to the samples.

    The first row is empty. `active` is false on padding, which a trace needs, as it cannot know
    how many blocks there are.
    """

    t: Float[Any, " rows"]
    rows: Float[Any, "rows n"]
    active: Bool[Any, " rows"]
    track: Track
    dt: Float[Any, " samples"]
    acc: Float[Any, "samples 3"]

    def data(self) -> est.Data:
        row = unpack(self.rows, NOTHING)
        data = est.Data(self.t, row.measurements(), row.block)
        if is_traced(self.active) or not self.active.all():
            return eqx.tree_at(lambda data: data.active, data, self.active)
        return data


def _earned(dt: Float[Any, "..."]) -> Float[Any, "..."]:
    return namespace(dt).minimum(dt / PERIOD, 1) + (dt > _LONG_STEP)


def advance(
    last: Integrator, sample: Sample, final: Flag, gyr_range: Scalar
) -> tuple[Integrator, Track, Row]:
    """Take in one sample. The row means something only if the sample closes a block."""
    history = last.history
    strapdown, sums, clipped = integrate(last.strapdown, last.sums, sample, history.pace, gyr_range)
    # The first pose and the end of a gap do not wait for the block to fill.
    first = (sums.acc_samples > 0) & ~history.bearings.started
    due = (sums.duration >= PERIOD - _ROUNDING) | first | final
    ration = last.ration + _earned(sample.dt)
    early = ~due & (sums.doubt > _NOTABLE_DOUBT) & ~clipped & (ration >= 1)
    closes = due | early

    new, block, jump = assess(history, sums, strapdown)
    row = Row(block, sums.gyr / jnp.maximum(sums.duration, 1e-12))
    turned = strapdown._replace(attitude=jump @ strapdown.attitude, force=jump @ strapdown.force)
    # The compiled loop skips the work of the side that is not chosen.
    unchanged = (history, strapdown, jax.tree.map(jnp.zeros_like, row))
    history, strapdown, row = select(closes, (new, turned, row), unchanged)
    sums = jax.tree.map(lambda total: jnp.where(closes, 0, total), sums)
    track = Track(strapdown.attitude.wxyz, strapdown.gyr, sums.doubt, clipped, closes)
    return Integrator(strapdown, sums, history, ration - early), track, row


@est.cached_jit
def sweep(state: Any, samples: Sample, final: Array, gyr_range: Scalar) -> tuple:
    def visit(state: Array, inputs: tuple[Sample, Array]) -> tuple[Array, tuple[Track, Array]]:
        integrator, track, row = advance(unpack(state, Integrator.start()), *inputs, gyr_range)
        return pack(integrator), (track, pack(row))

    return native.scan(visit, state, (samples, final))


def _most_blocks(dt: Float[Any, " samples"]) -> int:
    if is_traced(dt):
        return len(dt)
    full, first_and_last = np.minimum(dt / (PERIOD - _ROUNDING), 1).sum(), 2
    return min(len(dt), int(full + _earned(dt).sum()) + _FIRST_RATION + first_and_last)


def integrate_all(samples: Samples, gyr_range: Scalar | float | None, flush: bool) -> Blocks:
    """`flush` closes the last block, however short it is."""
    final, parts = np.zeros(len(samples.t), bool), []
    final[-1] = flush
    limit = namespace(gyr_range).asarray(0.0 if gyr_range is None else gyr_range, float)

    def visit(state: Any, chunk: tuple[Sample, Array]) -> tuple[Any, Track]:
        state, (track, rows) = sweep(state, *chunk, limit)
        parts.append(rows if is_traced(rows) else np.asarray(rows)[on_host(track.closes)])
        return state, track

    with eager(samples, limit), float64():
        track = scan_chunks(visit, _START, (samples.columns(), final), fill=0)
    xp = namespace(parts)
    rows, count = xp.concatenate(parts), track.closes.sum()
    if xp is np:
        ends: Any = np.flatnonzero(track.closes)
        rows = rows[:count]
    else:
        size, last = _most_blocks(samples.dt), len(final) - 1
        ends = jnp.flatnonzero(track.closes, size=size, fill_value=last)
        rows = jnp.where((np.arange(size) < count)[:, None], rows[ends], 0)
    return Blocks(
        t=xp.asarray(samples.t)[xp.append(0, ends)],
        rows=xp.concatenate([np.zeros((1, rows.shape[1])), rows]),
        active=xp.arange(len(ends) + 1) <= count,
        track=track,
        dt=samples.dt,
        acc=samples.acc,
    )
