import ast
import doctest
import graphlib
import importlib.util
import inspect
import pickle
import re
import sys
import tomllib
import zipfile

import jax
import numpy as np
import pytest

import bernjax as bj
import bernjax.numpyro
import bernjax.sklearn

from .support import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def test_import_loads_nothing_optional_and_sets_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import bernjax
optional = {"matplotlib", "numpyro", "sklearn", "pandas", "polars", "pyarrow", "openpyxl", "dask"}
print(sorted(optional & set(sys.modules)))
bernjax.fit([0.1, 0.5], (0, 1), degree=1)
print([name for name, value in before.items() if jax.config.values[name] != value])
"""
    assert python("-c", script).split() == ["[]", "[]"]


def test_the_wheel_works_outside_the_checkout(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    script = f"""
import os, sys
os.chdir({str(tmp_path)!r}); sys.path.insert(0, "site")
import bernjax as bj
print(os.path.relpath(bj.__file__).split(os.sep)[0], len(bj.datasets.golub_pvalues()))
"""
    assert python("-c", script).split() == ["site", "3051"]
    assert (tmp_path / "site/bernjax/py.typed").exists()


def test_what_is_declared_is_what_is_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    required = {re.split("[<>=]", line)[0] for line in project["dependencies"]}
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("bernjax/**/*.py"))
    found = re.findall(r"^ *(?:import (\w+)[\w. ]*(?:#.*)?$|from (\w+)\S* import )", source, re.M)
    imported = {a or b for a, b in found} - {*sys.stdlib_module_names, "bernjax"}
    # jaxlib is declared only to keep it at JAX's own lowest version.
    assert imported - {"matplotlib", "numpyro", "sklearn"} == required - {"jaxlib"}


LAYERS = (
    "_core",
    "_report",
    "_solve",
    "_errors",
    "_distribution",
    "_data",
    "_density",
    "_regression",
    "_joint",
    "_model",
    "_reader",
)


def imports():
    """For each module of the package, the others that it imports."""
    graph = {}
    for path in (ROOT / "bernjax").rglob("*.py"):
        *package, name = path.relative_to(ROOT).with_suffix("").parts
        module, imported = ".".join(package + [name] * (name != "__init__")), set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            if isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(relative, ".".join(package))
                imported |= {base} if node.module else set()
                imported |= {f"{base}.{alias.name}" for alias in node.names}
        graph[module] = {name for name in imported if name.split(".")[0] == "bernjax"}
    return graph


def test_imports_run_one_way():
    def layer(module):
        name = f"{module}.".split(".")[1]
        return LAYERS.index(name) if name in LAYERS else len(LAYERS)  # public entry points

    graph = imports()
    assert {layer(module) for module in graph} == set(range(len(LAYERS) + 1))
    assert [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)] == []
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle


def test_the_examples_in_the_methods_of_exports_run(tmp_path):
    # They are not collected with their modules, since the classes have a public `__module__`.
    runner, names = doctest.DocTestRunner(), {"bj": bj, "np": np, "jax": jax, "folder": tmp_path}
    for name in bj.__all__:
        if isinstance(export := getattr(bj, name), type):
            for test in doctest.DocTestFinder().find(export, module=False, globs=names):
                runner.run(test)
    assert runner.tries > 20 and not runner.failures


def test_pickles_name_public_paths():
    things = [
        bj.Bernstein([0.5, 0.5]),
        bj.Sketch((0, 1)).update([0.5]),
        bj.Censored([0], [1]),
        bj.Constraint(mean=1),
        bj.Status.SPIKE,
    ]
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        data = pickle.dumps(things, protocol)
        assert b"bernjax" in data and b"bernjax._" not in data
        assert repr(pickle.loads(data)) == repr(things)
    with pytest.warns(bj.FitWarning, match="sample size is only 2"):
        fit = bj.fit([0.1, 0.5], (0, 1), degree=range(3))
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


REFERENCE = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (bj, bj.datasets, bernjax.numpyro, bernjax.sklearn)
    for name in module.__all__
}


def public_members(export):
    """The methods and properties that a class defines or inherits within the package."""
    for name, member in inspect.getmembers(export) if isinstance(export, type) else ():
        function = getattr(member, "fget", member)
        is_ours = inspect.isroutine(function) and "bernjax" in str(
            getattr(function, "__module__", "")
        )
        if is_ours and not name.startswith(("_", "tree_")):
            yield name


@pytest.mark.parametrize("path", EXPORTS)
def test_every_export_is_in_the_reference_and_documented(path):
    export = EXPORTS[path]
    assert re.search(rf"`(bernjax\.)?{path.removeprefix('bernjax.')}[`(.]", REFERENCE)
    assert ">>>" in export.__doc__
    foreign = [base for base in getattr(export, "__mro__", ()) if "bernjax" not in base.__module__]
    for name in public_members(export):
        is_theirs = any(hasattr(base, name) for base in foreign)  # such as NumPyro's interface
        member = getattr(export, name)
        is_listed = isinstance(member, property) and f"`{name}`" in REFERENCE
        assert is_theirs or is_listed or inspect.getdoc(member), name


def test_the_reference_has_every_status_and_no_name_that_is_gone():
    flags = re.findall(r"^\| `([A-Z_]+)` \| (\d+) ", REFERENCE, re.MULTILINE)
    assert {name: int(value) for name, value in flags} == dict(bj.Status.__members__)
    for name, words in re.findall(r"^\| `([\w.]+)\(([^)]*)\)` ", REFERENCE, re.MULTILINE):
        function = EXPORTS.get(name) or EXPORTS.get(f"bernjax.{name}")
        function = function or getattr(bj.Bernstein, name, None) or getattr(bj.Fit, name)
        parameters = inspect.signature(function).parameters
        assert set(re.findall("[a-z_]+", words)) <= set(parameters), name


@pytest.mark.slow
def test_the_sites_reference_has_every_export_and_its_members(tmp_path):
    python("-m", "mkdocs", "build", "--quiet", "--no-strict", "--site-dir", tmp_path)
    anchors = set(re.findall(r'id="(bernjax[\w.]+)"', (tmp_path / "reference.html").read_text()))
    members = {f"{path}.{name}" for path in EXPORTS for name in public_members(EXPORTS[path])}
    assert {*EXPORTS, *members} - anchors == set()


SLOW_PAGES = (
    "counts.md",
    "data.md",
    "models.md",
    "networks.md",
    "regression.md",
    "several-variables.md",
    "smooth-parts.md",
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if examples(page)
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    exec(compile("\n".join(examples(page)), page.name, "exec"), {})


def test_the_demo_and_the_readmes_command(tmp_path):
    text = "".join((ROOT / name).read_text(encoding="utf-8") for name in ("Makefile", "README.md"))
    demo, picture = re.findall(r"bernjax (fit .*)", text)
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    assert "Smooth" in python("-m", "bernjax", *demo.split(), **cache)
    *words, name = picture.split()
    assert "272" in python("-m", "bernjax", *words, tmp_path / name, **cache)
    assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", text):
        linked = (page.parent / (target or page.name)).read_text(encoding="utf-8")
        titles = re.findall(r"^#+ (.*)", linked.lower(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
