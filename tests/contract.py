"""What a family states about itself, in tests/contracts/, for tests/models/test_contract.py."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Case(NamedTuple):
    """One entry point on a small input.

    call(readings, cost): the entry point's result. The stamps are closed over.
    readings: two pytrees of float arrays, of one shape: two recordings.
    value(result): an array that depends on the readings and on the cost.
    again(result): the same, from `est.filter` or `est.smooth` on the result's model and data.
    tolerance: how far the values may differ, relative to the largest of them.
    takes_cost: false for a paper's algorithm that has no cost, and so no model; `again` is None.
    """

    call: Callable[[Any, Any], Any]
    readings: tuple[Any, Any]
    value: Callable[[Any], Any]
    again: Callable[[Any], Any] | None
    tolerance: float = 1e-6
    takes_cost: bool = True


class Fields(NamedTuple):
    """A shipped model with data that exercise it, and why some fields have no gradient there.

    `idle` maps a field's dotted path, or the start of it, to the reason.
    """

    model: Any
    data: Any
    idle: dict[str, str] = {}  # noqa: RUF012
