"""The methods of Keir (2008). `papers.keir` holds and describes them."""

from .papers.keir import extended, fourier, generalised, piecewise, single_section, static_tilt

__all__ = ["extended", "fourier", "generalised", "piecewise", "single_section", "static_tilt"]
