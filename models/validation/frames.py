"""The two fixed rotations between an estimate's frames and a reference's (Ricci eq. 4.7)."""

import dataclasses
from typing import Literal, get_args

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from estimation.inertial import as_quaternions, quat_inverse, quat_multiply

from .errors import IDENTITY

Frames = Literal["both", "earth", "heading", "body", "none"]

_BASIS = np.eye(4)
# ⟨earth ⊗ q, r ⊗ body⟩ is linear in each of the four, with these coefficients.
_PRODUCTS = quat_multiply(_BASIS[:, None], _BASIS[None])
_FORM = np.einsum("eqk,rbk->qreb", _PRODUCTS, _PRODUCTS)
_FREE = {
    "both": (_BASIS, _BASIS),
    "earth": (_BASIS, _BASIS[:, :1]),
    "heading": (_BASIS[:, [0, 3]], _BASIS[:, :1]),
    "body": (_BASIS[:, :1], _BASIS),
    "none": (_BASIS[:, :1], _BASIS[:, :1]),
}


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FrameAlignment:
    """earth ⊗ estimate(t) = reference(t) ⊗ body.

    Attributes:
        earth: from the estimate's earth frame to the reference's.
        body: from the sensor's frame to that of the reference's body.
        determined: False if the motion had fewer than two axes. Many pairs then fit equally well,
            and this is the one with the smallest `body`.
    """

    earth: Float[np.ndarray, " 4"]
    body: Float[np.ndarray, " 4"]
    determined: bool = True

    def to_reference(self, estimate: ArrayLike) -> Float[np.ndarray, "... 4"]:
        """Express an estimate in the reference's frames."""
        turned = quat_multiply(self.earth, as_quaternions(estimate, "estimate"))
        return quat_multiply(turned, quat_inverse(self.body))

    def to_estimate(self, reference: ArrayLike) -> Float[np.ndarray, "... 4"]:
        """Express the reference in the estimate's frames."""
        turned = quat_multiply(quat_inverse(self.earth), as_quaternions(reference, "reference"))
        return quat_multiply(turned, self.body)


def align_frames(
    estimate: ArrayLike, reference: ArrayLike, *, frames: Frames = "both"
) -> FrameAlignment:
    """Fit the rotations between two (N, 4) series on the same stamps.

    It needs no starting guess, and ignores signs, NaN rows and outliers. `frames` says what may
    differ: "both", "earth", "heading" (the earth frames, about z only), "body" or "none".
    """
    if frames not in _FREE:
        raise ValueError(f"frames must be one of {', '.join(get_args(Frames))}, not {frames!r}")
    ours = as_quaternions(estimate, "estimate")
    theirs = as_quaternions(reference, "reference")
    if ours.ndim != 2 or ours.shape != theirs.shape:
        raise ValueError(
            f"estimate has shape {ours.shape} and reference {theirs.shape}; both must be (N, 4)"
        )
    both = np.isfinite(ours[:, 0] + theirs[:, 0])
    if not both.any():
        raise ValueError("the estimate and the reference have no measured sample in common")
    pairs = (ours[both, :, None] * theirs[both, None, :]).reshape(-1, 16)
    free_earth, free_body = _FREE[frames]
    form = free_earth.T @ _FORM.reshape(16, 4, 4) @ free_body

    # Rotations keep inner products, so pairs · pairsᵀ is positive but for the rows' relative
    # signs, and its leading eigenvector reveals them.
    weights = np.sign(pairs @ np.linalg.eigh(pairs.T @ pairs)[1][:, -1])
    for _ in range(10):
        moment = np.tensordot(weights @ pairs / np.abs(weights).sum(), form, 1)
        left, fits, right = np.linalg.svd(moment, full_matrices=False)
        cosines = pairs @ (form @ right[0] @ left[:, 0])
        misfits = np.maximum(1 - np.abs(cosines), 0)
        # Cauchy weights, halved at about three times the median angle.
        weights = np.sign(cosines) / (1 + misfits / (9 * np.median(misfits) + 1e-12))

    tied = 1 - fits <= 1.5 * (1 - fits[0]) + 1e-10
    earth, body = free_earth @ left[:, 0], free_body @ right[0]
    if tied.sum() > 1 and np.linalg.norm(shares := right[tied] @ free_body.T @ IDENTITY) > 1e-6:
        shares /= np.linalg.norm(shares)
        earth, body = free_earth @ left[:, tied] @ shares, free_body @ right[tied].T @ shares
    earth, body = (q * np.copysign(1, q[0]) for q in (earth, body))
    return FrameAlignment(earth=earth, body=body, determined=bool(tied.sum() == 1))
