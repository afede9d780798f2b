import csv
import sys

import pytest

from jaxes.cli import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_built_in_problem_with_csv_and_figure(tmp_path, capsys):
    command = "sweep sphere --dim 2 --strategy one-plus-one --set damping=2 --runs 3 --budget 1e2"
    assert main([*command.split(), "--csv", "out/r.csv", "--figure", "out/r.png"]) == 0
    assert "slope of the median regret" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "out/r.csv").read_text().splitlines()))
    assert len(rows) == 3 and all(95 < int(row["num_evals"]) <= 100 for row in rows)
    assert float(rows[0]["regret"]) == pytest.approx(
        float(rows[0]["x[0]"]) ** 2 + float(rows[0]["x[1]"]) ** 2, rel=1e-4
    )
    assert (tmp_path / "out/r.png").read_bytes().startswith(b"\x89PNG")


def test_own_function_from_the_working_folder(tmp_path, capsys):
    (tmp_path / "my_model.py").write_text("def gain(x):\n    return 5 - ((x - 3) ** 2).sum()\n")
    command = (
        "sweep my_model:gain --x0=-1,2 --maximize --target 4.99 --strategy OnePlusOne --runs 2"
    )
    assert main(command.split()) == 0
    printed = capsys.readouterr().out
    assert "2 TARGET_REACHED" in printed and "1,000 extra evaluations" in printed
    assert "its expected value: 4.99" in printed and "gain over x0 16.99" in printed


def test_integers_and_constraints(tmp_path, capsys):
    (tmp_path / "my_limits.py").write_text("def g(x):\n    return 2.5 - x[0]\n")
    command = "sweep sphere --x0 9,9 --integrality 1 --constraints my_limits.py:g --assess 20"
    assert main([*command.split(), "--strategy", "CMSA", "--runs", "2", "--budget", "900"]) == 0
    assert "x = [3. 0.]" in capsys.readouterr().out


def test_evaluations_are_written_and_no_name_becomes_a_formula(tmp_path, capsys):
    (tmp_path / "my_plant.py").write_text(
        "def f(x):\n    return x @ x, {'=2+3': x[0], 'a,\"b\"': x[1]}\n"
        "def g(aux):\n    return 1 - aux['=2+3']\n"
    )
    command = "sweep my_plant:f --x0 3,3 --has-aux --aux-constraints my_plant:g --record all.csv"
    assert main([*command.split(), "--runs", "2", "--budget", "600"]) == 0
    assert "its expected value: 1 (" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))
    assert 1100 < len(rows) <= 1200 and all(name[0].isalpha() for name in rows[0])
    assert all((row["aux.=2+3"], row['aux.a,"b"']) == (row["x[0]"], row["x[1]"]) for row in rows)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("spere", "Choose from sphere"),
        ("nowhere:f", "cannot load"),
        ("sphere --strategy Adam", "Choose from"),
        ("sphere --strategy CMSA --set windows=3", "has population_size"),
        ("sphere --dim 3 --x0 1,2", "has 2 numbers"),
        ("sphere --figure a.docx", "must end in"),
        ("sphere --runs 100 --assess 10", "--assess needs at least"),
        ("sphere --csv .", "cannot write"),
        ("sphere --budget 1e12", "at most"),
        ("sphere --runs 1e9", "at most 10,000,000 runs"),
        ("sphere --runs 1e6 --grid sigma0=1,2,3,4,5,6,7,8,9,10,11", "at most 10,000,000 runs"),
        ("sphere --runs 1e6 --dim 1e6", "GB available"),
        ("sphere --dim 1e12", "--dim takes at most"),
        ("sphere --noise nan", "must be finite"),
    ],
)
def test_mistakes_get_advice(command, message, capsys):
    assert main(["sweep", *command.split()]) == 2
    assert message in capsys.readouterr().err


def test_the_exit_status_says_if_every_evaluation_failed(tmp_path):
    (tmp_path / "broken.py").write_text("def f(x):\n    return x.sum() * float('nan')\n")
    assert main(["sweep", "broken.py:f", "--strategy", "CMSA", "--budget", "200"]) == 1
