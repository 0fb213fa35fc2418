from typing import NamedTuple

import pytest

from agepop.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line, split at spaces, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FORCE_COLOR", raising=False)

    def run(line):
        return Outcome(main(line.split()), *capsys.readouterr())

    return run


@pytest.fixture
def herd(tmp_path):
    """A herd that stays at 5 * `calves` head, with its mortality in a table."""
    folder = tmp_path / "models"
    folder.mkdir()
    (folder / "life.csv").write_text("age,mx\n0,0.2\n1+,0.2\n")
    (folder / "herd.toml").write_text("""
        name = "A [bold]steady[/bold] herd :smile: \\u001b[2J at $5 and $6"
        parameters = { calves = 13000 }
        tables = { mx = { file = "life.csv" } }
        run = { until = 4 }

        [populations.cows]
        mortality = "mx"
        recruitment = "calves"
        initial = "calves * exp(-0.2 * a)"
    """)
    return "models/herd.toml"
