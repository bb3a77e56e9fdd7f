import pytest


@pytest.fixture
def spy(monkeypatch):
    """`spy(owner, name)` is the growing list of all that the function returns, None apart."""

    def watch(owner, name):
        function, returned = getattr(owner, name), []

        def watched(*args, **kwargs):
            value = function(*args, **kwargs)
            returned.extend([] if value is None else [value])
            return value

        monkeypatch.setattr(owner, name, watched)
        return returned

    return watch
