import numpy as np
import pytest

from jaxevans.display import format_complex


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.155884572681 + 3e-13j, 2e-11, "0.15588457268"),
        (1.5 - 0.25j, 2e-3, "1.500 - 0.250i"),
        (6.0246674e-20, 3e-25, "6.02467e-20"),
        (-1.25e15 + 2e13j, 4e11, "-1.2500e+15 + 0.0200e+15i"),
        (-3e-14 + 1e-14j, 2e-12, "0.000000000000"),
        (1e-34, 2e-32, "0e-32"),
        (2.0, 0.0, "2"),
        (2 - 1e-9j, None, "2 - 1e-09i"),
    ],
)
def test_digits_stop_at_the_error(value, error, text):
    assert format_complex(value, error) == text


def test_what_is_printed_is_within_the_error_in_any_units():
    random = np.random.default_rng(0)
    for unit in 10.0 ** np.arange(-20, 16):
        value, error = unit * complex(*random.normal(size=2)), unit * 10 ** random.uniform(-13, -2)
        text = format_complex(value, error)
        assert abs(complex(text.replace(" ", "").replace("i", "j")) - value) <= 1.5 * error and len(text) < 50
