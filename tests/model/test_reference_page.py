import re
from pathlib import Path

import pytest

from agepop.errors import ModelError
from agepop.expression import CALLS
from agepop.model import from_toml

PAGE = (Path(__file__).parents[2] / "docs" / "model-files.md").read_text(encoding="utf-8")
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)\n```", PAGE, re.DOTALL))


def test_the_example_is_a_model():
    assert list(from_toml(BLOCKS["toml"]).populations) == ["perch"]


def test_the_error_shown_is_the_one_raised():
    with pytest.raises(ModelError) as caught:
        from_toml(BLOCKS["toml"].replace("mu + pike", "mu + pyke"), source="perch.toml")
    assert str(caught.value) == BLOCKS["text"]


def test_every_function_is_listed():
    assert [name for name in CALLS if f"`{name}" not in PAGE] == []
