"""A bank of hypotheses, each with a filter of its own.

The members run through a block of rows side by side, in SIMD lanes. A second loop then weighs and
combines their results, and a review may replace some of them before the next block.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..core import loops
from ..core.costs import as_parameter, require_positive
from ..core.data import Row
from ..core.results import FilterResult
from ..core.status import Cause, flag
from ..core.system import System
from ..core.trees import is_traced, select, take
from . import hypotheses
from .base import Filter, Step
from .hypotheses import Fields
from .mixture import combined
from .packed import Packed
from .run import as_method
from .standings import Scouts, Standings, Takeover

# Numbers in all the members' results or carries. Work on more is left to XLA: unrolling it would
# take longer than it saves.
_UNROLLED = 4000
# The count of fresh starts begins again here, and so stays exact in float32.
_STARTS_PERIOD = 1024


class Roster(NamedTuple):
    """A bank's carry. `rows` counts since the last review, and `starts` the scouts' fresh starts.

    Between blocks, the first three are `Packed`.
    """

    members: Any
    fields: Any
    standings: Any
    starts: Int[Array, ""]
    rows: Int[Array, ""]


class Bank(Filter):
    """Several hypotheses, each followed by a filter of its own and weighed by its likelihood.

    With no options this is the exact static multiple-model filter. Each recording starts with the
    members at their prior probabilities. A member that fails drops out; the bank fails when all do.

        bank = est.Bank([{"start": 0.0}, {"start": 3.0}], method="extended")
        result = est.filter(model, data, bank)

    In the result, `probabilities` has a column for each member and then each scout, and
    `log_likelihood` is the mixture's. `mean`, `params` and their covariances follow `report`. All
    else is the leading member's, including its replaced `fields`.

    Args:
        members: for each member, the fields of the model that it replaces, by dotted path. They
            may differ in numbers only, not in type or shape. A path that starts with "method."
            leads into the inner filter, and "static.radius" is the prior of that static parameter.
        method: the members' filter: any `Filter`, or a name as for `est.filter`.
        probabilities: the members' prior probabilities, up to a factor. By default they are equal.
        report: "merged" gives the mixture's mean and covariance. "leading" gives the most probable
            member's estimate, with the others' weighted squared distances added to its covariance.
        temperature: divides the log likelihoods behind `probabilities`. Use more than 1 where
            errors are correlated over rows, so that the likelihood overstates the evidence.
        angles: coordinates of the state or the static parameters that are plain angles in
            radians, by their `est.tangent_names`. Members are compared on them modulo a full turn.
        takeover: an `est.Takeover`, for hypotheses that hold in turn.
        scouts: `est.Scouts`, for finding the truth again.
        drop: a member that loses this many nats to the leader between two reviews is out. If
            `method` is itself a bank, the member's work is then saved.
        every: the rows from one review to the next. The last three options act only at reviews.
    """

    method: Filter
    fields: Fields
    given: dict[str, Bool[np.ndarray, " members"]]
    probabilities: Float[Any, " members"]
    temperature: Any
    takeover: Takeover | None
    scouts: Scouts | None
    drop: Any
    report: str = eqx.field(static=True)
    angles: tuple[str, ...] = eqx.field(static=True)
    every: int = eqx.field(static=True)

    _small_step = False

    def __init__(
        self,
        members: Sequence[Mapping[str, Any]],
        method: Filter | str = "extended",
        *,
        probabilities: Float[ArrayLike, " members"] | None = None,
        report: Literal["merged", "leading"] = "merged",
        temperature: float = 1.0,
        angles: Sequence[str] = (),
        takeover: Takeover | None = None,
        scouts: Scouts | None = None,
        drop: float | None = None,
        every: int = 16,
    ) -> None:
        for name, rule, kind in (("takeover", takeover, Takeover), ("scouts", scouts, Scouts)):
            if not (rule is None or isinstance(rule, kind)):
                raise TypeError(f"{name} must be an est.{kind.__name__} or None, not {rule!r}")
        everyone = hypotheses.as_members(members, "Bank") + (scouts.members if scouts else [])
        self.method, self.report, self.every = as_method(method), report, every
        self.fields, self.given = hypotheses.stacked(everyone)
        self.probabilities = _checked_probabilities(probabilities, len(everyone))
        self.temperature = as_parameter(temperature)
        self.angles = (angles,) if isinstance(angles, str) else tuple(angles)
        self.takeover, self.drop = takeover, None if drop is None else as_parameter(drop)
        # Their fields are among `fields` now, and a second copy would have no effect.
        self.scouts = scouts and eqx.tree_at(
            lambda rule: rule.members, scouts, [{} for _ in scouts.members]
        )

    def __check_init__(self) -> None:
        require_positive(self, "temperature")
        if self.drop is not None:
            require_positive(self, "drop")
            if self.takeover is not None:
                raise ValueError("a trailing member can take over or drop out; give one of the two")
        if self.report not in ("merged", "leading"):
            raise ValueError(f"report must be 'merged' or 'leading', not {self.report!r}")
        if not (isinstance(self.every, int) and self.every >= 1):
            raise ValueError(f"every must be a number of rows, 1 or more, not {self.every!r}")
        if self.every % self.method.block:
            raise ValueError(
                f"every must be a multiple of the inner filter's {self.method.block} rows, "
                f"not {self.every}"
            )

    @property
    def block(self) -> int:
        return self.every

    def init(self, system: System, u: PyTree) -> Roster:
        count = len(self.probabilities)
        members = jax.vmap(lambda *own: self._begin(system, u, *own), axis_size=count)(
            self.fields, self.given
        )
        return Roster(
            members=members,
            fields=self.fields if self.scouts and self.scouts.start else None,
            standings=Standings.level(count, system.dtype),
            starts=jnp.int32(0),
            rows=jnp.int32(0),
        )

    def step(self, system: System, carry: Roster, row: Row) -> Step:
        rows = (carry.rows + 1) % self.every
        block = take(Packed.of(row), None)
        roster, outputs = self._block(system, self._packed(system, carry), block, due=rows == 0)
        result, clues = (packed.unpack() for packed in take(outputs, 0))
        return Step(self._unpacked(roster)._replace(rows=rows), result, clues)

    def run(self, system: System, carry: Roster, rows: Row) -> Step:
        blocks = jax.tree.map(
            lambda x: x.reshape(len(x) // self.every, self.every, *x.shape[1:]),
            jax.vmap(Packed.of)(rows),
        )
        roster, outputs = lax.scan(
            lambda roster, block: self._block(system, roster, block, due=True),
            self._packed(system, carry),
            blocks,
        )
        outputs = jax.tree.map(lambda x: x.reshape(len(rows.dt), *x.shape[2:]), outputs)
        return Step(self._unpacked(roster), *(jax.vmap(Packed.unpack)(x) for x in outputs))

    @property
    def _log_prior(self) -> Float[Array, " members"]:
        return jnp.log(self.probabilities / self.probabilities.sum())

    def _packed(self, system: System, roster: Roster) -> Roster:
        pack = jax.vmap(Packed.of, axis_size=len(self.probabilities))
        return roster._replace(
            members=pack(roster.members),
            fields=pack((self.fields if roster.fields is None else roster.fields, self.given)),
            standings=Packed.of(roster.standings, system.dtype),
        )

    def _unpacked(self, roster: Roster) -> Roster:
        unpack = jax.vmap(Packed.unpack, axis_size=len(self.probabilities))
        return roster._replace(
            members=unpack(roster.members),
            fields=unpack(roster.fields)[0] if self.scouts and self.scouts.start else None,
            standings=roster.standings.unpack(),
        )

    def _begin(self, system: System, u: PyTree, fields: Fields, given: dict[str, Any]) -> Any:
        values = hypotheses.resolved(system, self.method, fields, given)
        own, method = hypotheses.applied(system, self.method, values)
        return method.init(own, u)

    def _block(self, system: System, roster: Roster, rows: Packed, due: Any) -> tuple[Roster, Any]:
        """The roster after some rows, and their packed results and clues."""
        members, outputs = self._advance(system, roster, rows)
        scan: Any = loops.scan if _size(take(outputs, np.s_[:, 0])) <= _UNROLLED else lax.scan
        by_row = jax.tree.map(lambda x: x.swapaxes(0, 1), outputs)
        standings, outputs = scan(self._weigh, roster.standings, (rows, *by_row))
        roster = roster._replace(members=members, standings=standings)
        if self.takeover is None and self.scouts is None and self.drop is None:
            return roster, outputs

        def review() -> Roster:
            row, result = take(rows, -1).unpack(), take(outputs[0], -1).unpack()
            wanted = due & row.active & result.status.ok
            return select(wanted, self._reviewed(system, roster, row, result), roster)

        return loops.call(review) if _size(members) <= _UNROLLED else review(), outputs

    def _advance(self, system: System, roster: Roster, rows: Packed) -> tuple[Packed, Any]:
        """Every member's carry after the rows, and its packed results and clues."""
        standings: Standings = roster.standings.unpack()

        def through(hook: str, carry: Packed, fields: Packed, row: Row) -> tuple[Packed, Any]:
            values = hypotheses.resolved(system, self.method, *fields.unpack())
            own, method = hypotheses.applied(system, self.method, values)
            step = getattr(method, hook)(own, carry.unpack(), row)

            def pack(result: FilterResult, clues: Any) -> tuple[Packed, Packed]:
                result = dataclasses.replace(result, fields=(result.fields or {}) | values)
                # Apart, so that jit can drop the clues where nothing reads them.
                return Packed.of(result, system.dtype), Packed.of(clues, system.dtype)

            outputs = (jax.vmap(pack) if hook == "run" else pack)(step.result, step.clues)
            return Packed.of(step.carry), outputs

        def row_by_row(carry: Packed, fields: Packed, fresh: Array) -> tuple[Packed, Any]:
            def visit(state: tuple[Packed, Array], packed: Packed) -> tuple[tuple, Any]:
                row = packed.unpack()
                own = _starting(row, state[1]) if self.scouts else row
                carry, outputs = through("step", state[0], fields, own)
                return (carry, state[1] & ~row.active), outputs

            scan: Any = loops.scan if self.method._small_step else lax.scan
            (carry, _), outputs = scan(visit, (carry, fresh), rows)
            return carry, outputs

        def at_once(carry: Packed, fields: Packed, fresh: Array) -> tuple[Packed, Any]:
            block: Row = jax.vmap(Packed.unpack)(rows)
            return through("run", carry, fields, _starting(block, fresh & _first(block.active)))

        count = len(jax.tree.leaves(rows)[0])
        advance = at_once if self.method._runs_blocks and count == self.every else row_by_row
        each = roster.members, roster.fields, standings.fresh
        if self.drop is None or self.method._small_step:
            return jax.vmap(advance)(*each)
        needed = ~standings.out | jax.vmap(Packed.unpack)(rows).first.any()
        return lax.map(lambda own: _only_if(own[0], advance, *own[1:]), (needed, *each))

    def _weigh(self, standings: Packed, inputs: tuple[Packed, ...]) -> tuple[Packed, Any]:
        """One row's results of all members, as one."""
        row, results, clues = inputs
        members: FilterResult = jax.vmap(Packed.unpack)(results)
        after, verdict = standings.unpack().after(
            row.unpack(),
            members.log_likelihood,
            members.status.ok,
            log_prior=self._log_prior,
            temperature=self.temperature,
            pause=self.takeover.pause if self.takeover else math.inf,
        )
        leading = take(results, verdict.leader)
        # A failed member's NaN would survive its weight of zero.
        sound = jax.vmap(Packed.unpack)(select(after.counted[:, None], results, leading))
        result = combined(
            sound,
            leading.unpack(),
            verdict.probabilities,
            merge=self.report == "merged",
            angles=self.angles,
        )
        result = dataclasses.replace(
            result,
            log_likelihood=verdict.log_likelihood,
            probabilities=verdict.probabilities,
            status=flag(result.status, ~after.counted.any(), Cause.NOT_FINITE),
        )
        dtype = verdict.probabilities.dtype
        return Packed.of(after, dtype), (Packed.of(result, dtype), take(clues, verdict.leader))

    def _reviewed(self, system: System, roster: Roster, row: Row, result: FilterResult) -> Roster:
        standings: Standings = roster.standings.unpack()
        count = len(self.probabilities)
        regular = np.arange(count) < count - (len(self.scouts.members) if self.scouts else 0)
        if self.drop is not None:
            standings = standings.dropping(self.drop)
        if self.takeover is not None:
            leading = take(roster.members, standings.leader())
            standings, takers = standings.taking_over(self.takeover, regular)
            roster = roster._replace(members=select(takers[:, None], leading, roster.members))
        if self.scouts is not None:
            standings, spent = standings.scouting(self.scouts, ~regular)
            fields, given = take(roster.fields, jnp.argmax(spent)).unpack()
            if self.scouts.start is not None:
                new = self.scouts.start(roster.starts, result, row)
                fields, given = hypotheses.revised(fields, given, new)
            fresh = Packed.of(self._begin(system, row.u, fields, given)), Packed.of((fields, given))
            members, fields = select(spent[:, None], fresh, (roster.members, roster.fields))
            starts = (roster.starts + spent.any()) % _STARTS_PERIOD
            roster = roster._replace(members=members, fields=fields, starts=starts)
        standings = standings.rebased(self._log_prior)[0]
        return roster._replace(standings=Packed.of(standings, system.dtype))


def _checked_probabilities(probabilities: Any, count: int) -> Float[Any, " members"]:
    values = as_parameter(np.ones(count) if probabilities is None else probabilities)
    if values.shape != (count,) or not (
        is_traced(values) or np.all((values > 0) & (values < np.inf))
    ):
        raise ValueError(
            f"probabilities needs a positive number for each of the {count} members and scouts, "
            f"not {probabilities}"
        )
    return values


def _size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _first(marked: Bool[Array, " rows"]) -> Bool[Array, " rows"]:
    return marked & (jnp.cumsum(marked) == 1)


def _starting(row: Row, fresh: Bool[Array, "..."]) -> Row:
    """The row as a fresh member sees it: as the first of a recording."""
    fresh &= row.active
    return row._replace(first=row.first | fresh, dt=jnp.where(fresh, 0, row.dt))


def _only_if(needed: Array, advance: Callable[..., Any], carry: Packed, *rest: Any) -> Any:
    """`advance`; or, for a member that is out, the same carry and outputs that nothing reads."""
    advance = jax.jit(advance)
    like = jax.eval_shape(advance, carry, *rest)[1]
    return lax.cond(
        needed,
        lambda: advance(carry, *rest),
        lambda: (carry, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)),
    )
