"""Standard errors from the observed information, by differences of the compiled gradient."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.manifolds import is_element, minus
from .fields import Space
from .probing import MOST_NUMBERS, Probe
from .surroundings import Surroundings, Vector

# A change of the log likelihood that does not matter: that of a fifth of a standard error.
_NEGLIGIBLE = 0.02
# Relative to the diagonal, a curvature that is sure enough for a Newton step.
_FIRM_CURVATURE = 1e-3
# Two measurements of a true curvature agree within this share.
_AGREEMENT = 0.2

_NO_MAXIMUM = "the fit is not at a maximum of the likelihood"
_NO_EFFECT = "the likelihood does not depend on it"
_AT_A_BOUND = "it is at its bound, where the other standard errors take it as known"
_NO_LIMIT = "the likelihood does not fall however far it moves one way"
_CONFOUNDED = "the data cannot determine it, alone or together with other fields"


class Uncertainty(NamedTuple):
    standard_errors: dict[str, Any]
    covariance: Float[np.ndarray, "n n"]
    caveats: dict[str, str]


def unknown(space: Space, reason: str) -> Uncertainty:
    # A broadcast takes no memory, however many numbers there are.
    covariance = np.broadcast_to(np.nan, (space.size, space.size))
    return _by_path(space, covariance, np.full(space.size, reason, object))


def uncertainty(loss: Surroundings, space: Space, point: Vector, rows: float) -> Uncertainty:
    """`rows` times the loss is minus the log likelihood."""
    if space.moving().sum() > MOST_NUMBERS:
        return unknown(space, f"it is not computed for more than {MOST_NUMBERS} free numbers")
    probe = Probe(loss, space, point, _NEGLIGIBLE / rows).everywhere()
    if probe.has_moved:
        return unknown(space, _NO_MAXIMUM)

    inside = space.moving() & ~probe.level.any(0)
    root, is_confounded, gain = _curvature(loss, point, inside, rows)
    if not gain <= _NEGLIGIBLE:
        return unknown(space, _NO_MAXIMUM)
    reasons = np.full(space.size, "", object)
    reasons[is_confounded] = _CONFOUNDED
    reasons[probe.level.any(0)] = _NO_LIMIT
    reasons[(probe.level & np.isfinite(space.limits())).any(0)] = _AT_A_BOUND
    reasons[probe.level.all(0)] = _NO_EFFECT

    jacobian = np.asarray(_jacobian(space, jnp.asarray(point)), float)
    for source in np.flatnonzero(reasons != ""):
        reasons[(jacobian[:, source] != 0) & (reasons == "")] = reasons[source]
    root = np.where(inside, jacobian, 0) @ root
    covariance, lacking = root @ root.T, np.flatnonzero(reasons != "")
    covariance[lacking, :] = covariance[:, lacking] = np.nan
    covariance[lacking, lacking] = np.where(reasons[lacking] == _AT_A_BOUND, np.nan, np.inf)
    return _by_path(space, covariance, reasons)


def _by_path(space: Space, covariance: np.ndarray, reasons: np.ndarray) -> Uncertainty:
    errors, caveats = {}, {}
    for path, own in space.slices().items():
        start, values = space.fields[path].start, np.sqrt(np.diag(covariance)[own])
        values = values if is_element(start) else values.reshape(np.shape(start))
        errors[path] = values if values.ndim else float(values)
        if found := [reason for reason in dict.fromkeys(reasons[own]) if reason]:
            caveats[path] = "; ".join(found)
    return Uncertainty(errors, covariance, caveats)


@eqx.filter_jit
def _jacobian(space: Space, point: Array) -> Float[Array, "n n"]:
    """Of the fields by the offsets. An element of a manifold moves in its own tangent space."""
    origin = space.values(point)

    def change(offsets: Array) -> Array:
        return jnp.concatenate([minus(v, origin[p]) for p, v in space.values(offsets).items()])

    return jax.jacfwd(change)(point)


class _Curvature(NamedTuple):
    """`root` times its transpose is the offsets' covariance, where they are not confounded."""

    root: Float[np.ndarray, "n determined"]
    is_confounded: Bool[np.ndarray, " n"]
    gain: float  # of the log likelihood, by Newton's step


def _curvature(
    loss: Surroundings, point: Vector, inside: Bool[np.ndarray, " n"], rows: float
) -> _Curvature:
    """Measure the Hessian along the axes, and again along its eigenvectors nearer the optimum.

    Where there is only rounding, or the bend of a ridge, the two measurements differ.
    """
    # In standard errors. It balances the gradient's rounding against the likelihood's skew.
    step = loss.eps ** (1 / 5)
    axes = np.eye(len(point))[inside]
    hessian = rows * loss.hessian(point, axes, rise=step**2 / rows, longest=np.inf)
    is_curved = np.diag(hessian) != 0
    axes, hessian = axes[is_curved], hessian[np.ix_(is_curved, is_curved)]
    roots = np.sqrt(np.abs(np.diag(hessian)))
    curvatures, vectors = np.linalg.eigh(hessian / roots / roots[:, None])
    # Each of these is one standard error long, if the first measurement is right.
    sizes = np.maximum(np.abs(curvatures), loss.eps)
    strides = (vectors / roots[:, None] / np.sqrt(sizes)).T @ axes
    slopes = rows * strides @ loss(point).gradient

    centre = point - (slopes * (curvatures > _FIRM_CURVATURE)) @ strides
    bends = [rows * loss.bend(centre, step * stride) / step for stride in strides]
    again = np.reshape(bends, strides.shape) @ strides.T
    is_sure = (curvatures > loss.eps) & (np.abs(np.diag(again) - 1) < _AGREEMENT)
    gain = np.sum(slopes[is_sure | (sizes > np.sqrt(loss.eps))] ** 2) / 2
    whitened, turn = np.linalg.eigh((again + again.T)[np.ix_(is_sure, is_sure)] / 2)
    if (whitened < _AGREEMENT).any():
        return _Curvature(root=np.zeros((len(point), 0)), is_confounded=inside, gain=gain)
    is_determined = (np.linalg.norm(vectors[:, ~is_sure], axis=1) < step) @ axes > 0
    root = strides[is_sure].T @ turn / np.sqrt(whitened)
    return _Curvature(root=root, is_confounded=inside & ~is_determined, gain=gain)
