import ast
import collections
import re

import pajax
from pajax.methods.samples import checked_model
from tests.reference import ROOT

# From the top down. A part may import from the rows below its own, and not from its neighbours in a row.
LAYERS = [
    ["__main__"],
    ["cli"],
    ["__init__"],
    ["dimod", "numpyro"],
    ["optimisation", "simulation"],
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
    ["_checks", "_xla", "reading"],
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
    """The names of the named models and of their parts, a look at a kind or into a signature, and their modules."""
    names = set().union(*(names_of(checked_model(model)) for model in NAMED))
    for node in ast.walk(ast.parse(source)):
        text = ast.unparse(node) if isinstance(node, ast.Compare | ast.Subscript | ast.ImportFrom) else ""
        if isinstance(node, ast.Constant) and node.value in names:
            yield node.value
        elif re.match(r"from pajax\.models\.(?!protocol|paths|observables)|[\w.]*(\.kind [=!in]|signature\[)", text):
            yield text


def test_the_loop_its_execution_and_the_analysis_know_no_particular_model():
    for line in ('signature["probe"][0]', 'found.get("couplings")', "runs.system.kind != other", 'name == "bonds"'):
        assert list(particular_knowledge(line))
    general = [path for path in SOURCES if path.parts[0] in ("annealing", "execution", "analysis", "measurements")]
    found = [(str(path), each) for path in general for each in particular_knowledge(SOURCES[path])]
    assert (
        general and [pair for pair in found if not (pair[0].startswith("measurements") and "import" in pair[1])] == []
    )


def test_no_two_classes_share_a_name():
    python = [node.name for text in SOURCES.values() for node in ast.parse(text).body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in collections.Counter(n.lstrip("_") for n in python).items() if count > 1] == []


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
