"""A key without its section gets the key that was meant."""

import pytest

import torchra


@pytest.mark.parametrize(
    ("key", "cure"),
    [
        ("users", "did you mean 'random.users'?"),
        ("drops", "did you mean 'random.drops'?"),
        ("sites", "did you mean 'random.sites'?"),
        ("Power", "did you mean 'radio.power_dbm'?"),
        ("evesdroppers", "did you mean 'random.eavesdroppers'?"),
        ("ports", "did you mean 'array.ports' or 'terminal.ports'?"),
        ("colour", "write it like radio.power_dbm"),
    ],
)
def test_a_bare_key(key, cure):
    with pytest.raises(torchra.InputError) as error:
        torchra.load_scenario(None, {key: 8})
    assert str(error.value).endswith(cure)
