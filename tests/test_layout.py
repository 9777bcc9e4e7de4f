import ast
import collections
import re
import shutil

import pytest

import pajax
from pajax.methods.samples import checked_model
from tests.reference import ROOT, finished, python

# From the top down. A part may import from the rows below its own, and not from its neighbours in a row.
LAYERS = [
    ["__main__"],
    ["cli"],
    ["__init__"],
    ["dimod", "icet", "numpyro"],
    ["materials", "simulation"],
    ["optimisation"],
    ["tuning"],
    ["methods", "plot"],
    ["execution"],
    ["io", "analysis", "exact", "annealing"],
    ["engines"],
    ["measurements"],
    ["models"],
    ["records"],
    ["geometry"],
    ["_threefry"],
    ["native"],
    ["_checks", "_no_derivative", "_xla", "reading"],
    ["_loops"],
    ["_arrays", "_memory", "_text", "_version"],
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
SOURCES = {path.relative_to(ROOT / "pajax"): path.read_text(encoding="utf-8") for path in ROOT.glob("pajax/**/*.py")}


def imported_parts(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from (f"{module}.__init__".split(".")[1] for module in modules if module.split(".")[0] == "pajax")


def test_no_import_runs_upwards():
    imports = {(path.parts[0].removesuffix(".py"), part) for path in SOURCES for part in imported_parts(SOURCES[path])}
    assert ("annealing", "models") in imports
    assert [(user, used) for user, used in imports if user != used and DEPTH[used] <= DEPTH[user]] == []


NAMED = [pajax.ferromagnet((2,)), pajax.potts((2,), 3), pajax.blume_capel((2,), 1), pajax.vector_model((2,), 2)]


def names_of(model):
    return {model.structure.kind, *model.terms, *model.structure.parameters(model)}


def particular_knowledge(source):
    """The names of the named models and of their parts, a look at a kind or into the parameters, and their modules."""
    names = set().union(*(names_of(checked_model(model)) for model in NAMED))
    for node in ast.walk(ast.parse(source)):
        text = ast.unparse(node) if isinstance(node, ast.Compare | ast.Subscript | ast.ImportFrom) else ""
        if isinstance(node, ast.Constant) and node.value in names:
            yield node.value
        elif re.match(r"from pajax\.models\.(?!protocol|observables)|[\w.]*(\.kind [=!in]|parameters\[)", text):
            yield text


def test_the_loop_its_execution_and_the_analysis_know_no_particular_model():
    for line in ('identity.parameters["x"]', 'found.get("couplings")', "runs.system.kind != other", 'name == "bonds"'):
        assert list(particular_knowledge(line))
    general = [path for path in SOURCES if path.parts[0] in ("annealing", "execution", "analysis", "measurements")]
    found = [(str(path), each) for path in general for each in particular_knowledge(SOURCES[path])]
    assert (
        general and [pair for pair in found if not (pair[0].startswith("measurements") and "import" in pair[1])] == []
    )


def test_no_two_classes_share_a_name():
    python = [node.name for text in SOURCES.values() for node in ast.parse(text).body if isinstance(node, ast.ClassDef)]
    cpp = [path.read_text() for path in ROOT.glob("pajax/**/cpp/*")]
    names = [*python, *re.findall(r"^(?:template <.*> )?(?:class|struct) (\w+)", "".join(cpp), re.MULTILINE)]
    assert [name for name, count in collections.Counter(n.lstrip("_") for n in names).items() if count > 1] == []


def test_the_loop_and_its_execution_know_no_particular_engine():
    general = [path for path in SOURCES if path.parts[0] in ("annealing", "execution", "analysis")]
    assert [path for path in general if re.search(r"pajax\.engines\.(?!protocol)", SOURCES[path])] == []


def private_reads(source):
    for node in ast.walk(ast.parse(source)):
        private = isinstance(node, ast.Attribute) and re.match(r"_(?!_|(replace|asdict|fields|make)$)", node.attr)
        if private and ast.unparse(node.value) not in ("self", "cls", "super()", "argparse"):
            yield node.attr


def test_no_object_reads_the_private_members_of_another():
    assert list(private_reads("run._system, self._own, pair._replace()")) == ["_system"]
    assert [(str(path), name) for path in SOURCES for name in private_reads(SOURCES[path])] == []


WITH_THE_EXAMPLES = """
import jax, numpy as np, pajax
from tests.reference import all_states, assert_agrees, boltzmann
model, states, key = pajax.ferromagnet((4, 4), field=0.02, update="mirror"), all_states(16), jax.random.key(0)
job, chances = {"runs": 16, "population": 512, "sweeps": 3, "walls": True}, boltzmann(model.energy(states), 1)
pajax.save("runs.npz", pajax.ensemble(key, model, np.linspace(0, 0.7, 8), keep="all", **job))
runs = pajax.extend(pajax.load("runs.npz"), model, [0.8, 0.9, 1], sweeps=3)
found, walls = pajax.estimate(runs), (states[:, model.edges].prod(2) < 0).mean(1)
assert_agrees(found.observables["signed_magnetization"][-1], chances @ states.mean(1), 16)
# Without the move a family would keep its sign, and the error would be larger.
assert found.observables["signed_magnetization"].error[-1] < 1.6 / (16 * 512) ** 0.5
chances = boltzmann(model.energy(states), 0.45)
found = pajax.reweight(runs, 0.45)
assert_agrees(found.observables["walls"], chances @ walls, 16)
assert_agrees(found.observables["wall_variance"], chances @ walls**2 - (chances @ walls) ** 2, 16)
levels = pajax.microcanonical(key, pajax.ferromagnet((4, 4), update="mirror"), **job)
assert_agrees(pajax.density_of_states(levels).log_states[0], np.log(2), 16)
print(pajax.__file__, pajax.anneal.__doc__)
"""


@pytest.mark.slow
def test_a_move_or_a_measurement_is_one_file_and_one_line(engine, tmp_path, monkeypatch):
    page, copy = (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), tmp_path / "pajax"
    shutil.copytree(ROOT / "pajax", copy)
    places, blocks = re.findall(r"`(\S+\.py)`:\n", page), re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    for new, listed, source, line in zip(places[::2], places[1::2], blocks[::2], blocks[1::2], strict=True):
        (copy / new).write_text(source, encoding="utf-8")
        imported = f"from pajax.{new.removesuffix('.py').replace('/', '.')} import *\n"
        text = (copy / listed).read_text(encoding="utf-8").replace(",\n)\n", f",\n{line})\n", 1)
        (copy / listed).write_text(imported + text, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    output = finished(python(WITH_THE_EXAMPLES))
    assert str(copy) in output and "walls: record the share" in output
