import pytest
from hypothesis import given
from hypothesis import strategies as st

from jnll.numerics.digits import in_figures, interval_in_figures, to_width


@pytest.mark.parametrize(
    ("number", "text"),
    [(204, "200"), (99.9, "100"), (-1249, "-1200"), (0.0574, "0.057"), (0, "0"), (4.08e-8, "4.1e-08"), (3e9, "3e+09")],
)
def test_an_error_has_two_figures_and_no_needless_exponent(number, text):
    assert in_figures(number) == text


@given(st.floats(-9.99, 9.99), st.integers(-12, 12), st.floats(-12, 2))
def test_the_ends_of_an_interval_are_right_to_a_twentieth_of_its_width(mantissa, exponent, log_width):
    lower, width = mantissa * 10.0**exponent, 10.0 ** (exponent + log_width)
    ends = [float(text) for text in interval_in_figures(lower, lower + width).split(" to ")]
    assert ends == pytest.approx([lower, lower + width], rel=0, abs=0.051 * width)


def test_a_small_end_keeps_its_figures_and_odd_widths_do_no_harm():
    assert interval_in_figures(1.234e-9, 0.03) == "1.23e-09 to 0.03"
    assert [to_width(15.74312, width) for width in (0, float("inf"), float("nan"))] == ["15.7431"] * 3
    assert [to_width(number, 1) for number in (0, float("inf"), float("nan"))] == ["0", "inf", "nan"]
