import re
from pathlib import Path

import pytest

from agepop import blocks
from agepop.errors import ModelError
from agepop.expression import CALLS
from agepop.model import from_toml

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "model-files.md").read_text(encoding="utf-8")
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)\n```", PAGE, re.DOTALL))


def test_the_example_is_a_model():
    assert list(from_toml(BLOCKS["toml"]).populations) == ["perch"]


def test_the_error_shown_is_the_one_raised():
    with pytest.raises(ModelError) as caught:
        from_toml(BLOCKS["toml"].replace("mu + pike", "mu + pyke"), source="perch.toml")
    assert str(caught.value) == BLOCKS["text"]


def test_the_python_page_lists_every_block_and_its_example_runs():
    page = (DOCS / "python.md").read_text(encoding="utf-8")
    assert [name for name in blocks.__all__ if f"`{name}(" not in page] == []
    made = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], made)
    assert (made["harsher"].run.start, made["harsher"].run.until) == (10, 20)


def test_every_function_is_listed():
    assert [name for name in CALLS if f"`{name}" not in PAGE] == []
