import json
from pathlib import Path


def test_reduce_prints_the_equations_with_the_parameters_set(cli):
    status, out, _ = cli("reduce egg-predation --set alpha=3")
    assert status == 0
    assert "prey_total' = prey_recruits - prey_deaths" in out
    assert "prey_M1    = 0.0625" in out


def test_reduce_prints_latex_or_json(cli):
    found = json.loads(cli("reduce reactor --json").out)
    assert list(found["moments"]) == ["cells_total", "cells_M1"]
    assert cli("reduce reactor --latex").out == found["latex"] + "\n"
    assert cli("reduce reactor --latex --json").status == 2


def test_the_file_written_runs_and_is_replaced_only_by_force(cli):
    assert cli("reduce quota-harvest -o odes.toml").status == 0
    assert "stock_total" in cli("run odes.toml").out
    assert cli("reduce reactor -o odes.toml").status == 2
    assert cli("reduce reactor -o odes.toml --force").status == 0
    assert "cells_total" in Path("odes.toml").read_text()


def test_a_model_that_does_not_reduce_is_bad_input_naming_the_file_and_term(cli, herd):
    status, _, err = cli(f"reduce {herd}")
    assert status == 2
    assert "herd.toml: populations.cows.mortality" in err
    assert "because mx differs from age to age" in err
