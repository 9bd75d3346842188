"""The mark of a bound that the product does not meet yet."""

import pytest


def short(measured):
    """The test must fail, and by its assertion; once it passes, the mark must go."""
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=measured)
