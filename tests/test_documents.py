"""The notebooks, and every code block of the README and the docs."""

import ast
import json
import os
import re
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxes
from benchmarks.gpu import measuring, worker
from jaxes import cli

pytestmark = pytest.mark.xdist_group("documents")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
QUICK_START = ROOT / "notebooks/quick_start.ipynb"
OTHER_NOTEBOOKS = sorted(set(ROOT.glob("notebooks/*.ipynb")) - {QUICK_START})


def run_shell(command):
    program, *arguments = shlex.split(command, comments=True)
    if program == "jaxes":
        assert cli.main(arguments) == 0
    elif program == "make":  # this is `make test`; test_cmsa.py makes the demo's sweep
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
    else:
        pytest.fail(f"No way to check: {command}")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_resolve(page, tmp_path, monkeypatch):
    pytest.importorskip("optuna")
    pytest.importorskip("evosax")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for command in code.replace("\\\n", "").splitlines():
                run_shell(command)
    plt.close("all")


def run_cell(source, names):
    """Run a cell, and show its expressions as a notebook would."""
    exec(compile(ast.Interactive(ast.parse(source).body), "cell", "single"), names)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", OTHER_NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path, monkeypatch):
    """The cells run in this process, where they share programs with the docs."""
    pytest.importorskip("evosax")
    pytest.importorskip("gymnax")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXES_NOTEBOOK_SIZE", "small")
    # The notebook of speed gets threads in place of processes, which test_gpu_benchmark.py tests.
    monkeypatch.setattr(measuring, "_new_process", lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setattr(worker, "_runners", {})
    plt.close("all")
    names = {"__name__": "example"}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            run_cell("".join(cell["source"]), names)
    assert plt.get_fignums() and not any(row.has_failed for row in names.get("rows", ()))
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.filterwarnings("ignore")
def test_the_quick_start_runs_in_a_jupyter_kernel(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("JAXES_NOTEBOOK_SIZE", "small")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    notebook = nbformat.read(QUICK_START, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import tests.compiling"))
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    assert set(jaxes.__all__) <= set(re.findall(r"^\.\. auto\w+:: jaxes\.(\w+)$", pages, re.M))
