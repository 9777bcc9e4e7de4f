"""The examples in the README, the docs, the docstrings and the notebooks all run, and print what their comments say."""

import doctest
import functools
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import types

import jax
import nbclient
import nbformat
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import pajax
from tests.claims import checked_print
from tests.reference import ROOT, assert_agrees, data_file, finished, python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """As one script, in which a `print` with a claim in its comment checks it."""
    script = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
    checked = re.sub(r"\bprint\((.*)\)  # (.*)", lambda found: f"checked_print({found[2]!r}, {found[1]})", script)
    return checked and f"from tests.claims import checked_print\n{checked}"


@pytest.mark.parametrize(
    "claim, right, wrong",
    [
        ("exactly 1.25", [pajax.Measurement(1.23, 0.01)], [pajax.Measurement(1.15, 0.01)]),
        ("exactly -72", [-72.0], [-71.6]),
        ("about -9", [-8.7], [-8]),
        ("these agree", [pajax.Measurement(1, 0.1), 1.2], [pajax.Measurement(1, float("nan")), 1]),
        ("these differ", [pajax.Measurement(1, 0.1), 2], [pajax.Measurement(1, 0.1), 1.2]),
        ('says "Reached"', ["Reached."], ["Not reached."]),
    ],
)
def test_a_wrong_claim_of_an_example_fails(claim, right, wrong):
    checked_print(claim, *right)
    with pytest.raises(AssertionError):
        checked_print(claim, *wrong)


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [*pajax.__all__, *(f"{m}.{name}" for m in ("exact", "plot") for name in getattr(pajax, m).__all__)]
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == ["__version__"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if examples(page)], ids=lambda page: page.name)
def test_examples_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert finished(python(examples(page))).strip()


# (value, error) at the README's temperatures. The first two are from experiments/readme_references.c.
KNOWN_MODEL = {
    "energy": [(-1.39174, 0.00011), (-1.27187, 0.00022), (-1.12147, 0.00031)],
    "heat_capacity": [(0.9469, 0.0014), (1.4404, 0.0030), (1.4180, 0.0017)],
}
KNOWN_ALLOY = {
    "energy": [(-1944.18, 0.21), (-1873.248, 0.048)],
    "heat_capacity": [(0.6502, 0.0046), (0.21699, 0.00039)],
    "entropy": [(0.35259, 0.00025), (0.433358, 0.000048)],
}


def known_posterior():
    def density(x):
        return scipy.stats.norm.pdf(x) * scipy.stats.norm.pdf([1.1, 0.7, 1.3], x**2, 0.3).prod()

    return {"log_z": [(np.log(2 * scipy.integrate.quad(density, 0, 3)[0]), 0)]}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_readme_gives_known_values_with_other_keys(seed, monkeypatch):
    results, simulate = [], functools.partial(pajax.simulate, progress=False)
    monkeypatch.setattr(pajax, "simulate", lambda *a, **k: results.append(simulate(*a, **k)) or results[-1])
    monkeypatch.setattr(pajax.plot, "thermodynamics", lambda *_: None)
    exec(examples(PAGES[0]).replace("key(0)", f"key({seed})"), {})
    for result, known in zip(results, (KNOWN_MODEL, KNOWN_ALLOY, known_posterior()), strict=True):
        assert result.reached
        for name, (values, errors) in ((name, np.transpose(pairs)) for name, pairs in known.items()):
            found = getattr(result.estimates, name)
            assert_agrees(pajax.Measurement(found.value, np.hypot(found.error, errors)), values, 32)


@pytest.mark.slow
def test_examples_in_the_docstrings():
    runner, names = doctest.DocTestRunner(), {"pajax": pajax, "jax": jax, "jnp": jax.numpy}
    for public in [*(getattr(pajax, name) for name in pajax.__all__), pajax.exact.solve, pajax.exact.density_of_states]:
        for example in doctest.DocTestFinder().find(public, globs=names) if callable(public) else ():
            runner.run(example)
    assert runner.tries > 20 and runner.failures == 0


def as_a_case(path):
    whole_study = path.stem.endswith(("curie_and_neel", "alloy", "phase_diagram"))
    return pytest.param(path, id=path.stem, marks=[pytest.mark.long] * whole_study)


def has_results(path, cells):
    return ("| counting | right" if "gpu" in path.stem else "image/png") in str(cells)


@pytest.mark.slow
@pytest.mark.parametrize("path", list(map(as_a_case, sorted(ROOT.glob("notebooks/*.ipynb")))))
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PAJAX_NOTEBOOK_SIZE", "small")
    monkeypatch.chdir(data_file("exchange_bccFe.out") and path.parent if "curie" in path.stem else tmp_path)
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    assert has_results(path, notebook.cells)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_shows_its_outputs_and_installs_from_a_clone_or_an_upload(path, tmp_path, monkeypatch):
    cells, installed = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"], []
    assert all(cell.execution_count for cell in cells) and has_results(path, cells)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(subprocess, "run", lambda command, check: installed.append(command))
    monkeypatch.chdir(path.parent)
    exec(cells[0].source, {})
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RuntimeError, match="not installed"):
        exec(cells[0].source, {})
    for module in ("google.colab", "google.colab.files"):
        monkeypatch.setitem(sys.modules, module, types.SimpleNamespace(upload=lambda: {"pajax.zip": b""}))
    exec(cells[0].source, {})
    assert [command[-2] for command in installed] == [ROOT.resolve(), tmp_path.resolve() / "pajax.zip"]
    assert all(f"jax=={jax.__version__}" in command for command in installed)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_readme(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if source == "wheel":
        shutil.copytree(ROOT, "copy", ignore=shutil.ignore_patterns(".*", "pools", "build"))
        subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", ".", "copy"], check=True)
        package = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    subprocess.run([sys.executable, "-m", "pip", "install", "--no-deps", "--target", "site", package], check=True)
    script = examples(PAGES[0]) + "print(pajax.__file__, pajax.engine(model))"
    output = finished(python(script, PYTHONPATH=os.pathsep.join([str(tmp_path / "site"), str(ROOT)]), MPLBACKEND="agg"))
    assert str(tmp_path / "site") in output and "native:" in output
