import pytest

from estimation.native import lowering


@pytest.fixture(autouse=True)
def _careful_code(monkeypatch):
    """The rest of the suite compiles in a hurry. Here the code is generated as users get it."""
    monkeypatch.setattr(lowering, "_hurried", lambda: False)
