import pytest

from agepop.expression import parse
from agepop.expression.latex import name_to_latex, to_latex


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("x - (y - z)", r"x - \left(y - z\right)"),
        ("x + -y", r"x + \left(-y\right)"),
        ("-(x + y) * 2", r"-\left(x + y\right) \cdot 2"),
        ("(x / y)^2", r"\left(\frac{x}{y}\right)^{2}"),
        ("(x^y)^z", r"\left(x^{y}\right)^{z}"),
        ("(-x)^2", r"\left(-x\right)^{2}"),
        ("1e-7^x", r"\left(1 \times 10^{-7}\right)^{x}"),
        ("H * (a < 2)", r"H \, \left[a < 2\right]"),
        ("0 <= a + 1 < 2", r"\left[0 \leq a + 1 < 2\right]"),
        ("max(x, 0)", r"\operatorname{max}\left(x, 0\right)"),
        ("delay(x + y, tau)", r"\left.\left(x + y\right)\right|_{t - \left(\tau\right)}"),
        (
            "where(a < 1, x, y)",
            r"\begin{cases} x & \text{if } a < 1 \\ y & \text{otherwise} \end{cases}",
        ),
    ],
)
def test_brackets_keep_the_meaning(text, latex):
    assert to_latex(parse(text)) == latex


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("lambda1", r"\lambda_{1}"),
        ("input", r"\mathrm{input}"),
        ("x_y_z", r"x_{\mathrm{y\_z}}"),
        ("_x", r"\mathrm{\_x}"),
        (r"\def{}", r"\mathrm{\backslash def\{\}}"),
    ],
)
def test_names_stay_text(name, latex):
    assert name_to_latex(name) == latex
