"""Pre-integration: from samples at any rate to the few rows a second that the model runs on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import estimation as est
from estimation import native

from .chunks import chunks, flat, pack, unpack
from .conditions import Block, History, assess
from .rotations import Flag, Scalar, choose
from .samples import Samples
from .strapdown import Sample, Strapdown, Sums, integrate

PERIOD = 0.2


class Integrator(NamedTuple):
    strapdown: Strapdown
    sums: Sums
    history: History

    @classmethod
    def start(cls) -> "Integrator":
        return cls(Strapdown.start(), Sums.empty(), History.start())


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


def advance(
    last: Integrator, sample: Sample, final: Flag, gyr_range: Scalar
) -> tuple[Integrator, Track, Row]:
    """Take in one sample. The row means something only if the sample closes a block."""
    history = last.history
    strapdown, sums, clipped = integrate(last.strapdown, last.sums, sample, history.pace, gyr_range)
    # The first pose and the end of a gap do not wait for the block to fill.
    first = (sums.acc_samples > 0) & ~history.bearings.started
    closes = (sums.duration >= PERIOD - 1e-6) | first | final | (sums.doubt > 1e-4) & ~clipped

    new, block, jump = assess(history, sums, strapdown)
    row = Row(block, sums.gyr / jnp.maximum(sums.duration, 1e-12))
    turned = strapdown._replace(attitude=jump @ strapdown.attitude, force=jump @ strapdown.force)
    # The compiled loop skips the work of the side that is not chosen.
    unchanged = (history, strapdown, jax.tree.map(jnp.zeros_like, row))
    history, strapdown, row = choose(closes, (new, turned, row), unchanged)
    sums = jax.tree.map(lambda total: jnp.where(closes, 0, total), sums)
    track = Track(strapdown.attitude.wxyz, strapdown.gyr, sums.doubt, clipped, closes)
    return Integrator(strapdown, sums, history), track, row


@est.cached_jit
def sweep(state: Any, samples: Sample, final: Array, gyr_range: Scalar) -> tuple:
    def visit(state: Array, inputs: tuple[Sample, Array]) -> tuple[Array, tuple[Track, Array]]:
        integrator, track, row = advance(unpack(state, Integrator.start()), *inputs, gyr_range)
        return pack(integrator), (track, pack(row))

    return native.scan(visit, state, (samples, final))


def integrate_all(
    samples: Samples, gyr_range: float | None, flush: bool
) -> tuple[np.ndarray, Track]:
    """The packed rows, the first of them empty, and the track. `flush` closes the last block."""
    count, state = len(samples.t), flat(Integrator.start())
    final = np.zeros(count, bool)
    final[-1] = flush
    track = Track(*(np.empty((count, *n)) for n in ((4,), (3,), ())), *np.empty((2, count), bool))
    rows = []
    for span, (columns, last) in chunks((samples.columns(), final)):
        state, (part, packed) = sweep(state, columns, last, np.array(gyr_range or 0.0, float))
        for whole, values in zip(track, part, strict=True):
            whole[span] = np.asarray(values)[: span.stop - span.start]
        rows.append(np.asarray(packed)[np.flatnonzero(track.closes[span])])
    return np.vstack([flat(NOTHING), *rows]), track
