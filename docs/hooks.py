"""What MkDocs needs beyond the pages, which are written to be read as plain Markdown too.

The README becomes the front page, the reference gains every export's docstring, and a file outside
docs/ that a page links to is copied into the site.
"""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
MODULES = ("bernjax", "bernjax.numpyro", "bernjax.sklearn")
LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")


class FencedExamples(griffe.Extension):
    """Shows each example in a docstring as code. Markdown would take >>> for a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            example = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
            obj.docstring.value = example.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def address(path):
    """Where a file of the repository is in the site."""
    if path == ROOT / "README.md":
        return "index.md"
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"files/{path.relative_to(ROOT).as_posix()}" + (".md" if path.is_dir() else "")


def on_files(files, config):
    def add(path, **source):
        if files.get_file_from_path(address(path)) is None:
            inclusion = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, address(path), inclusion=inclusion, **source))

    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for page in [ROOT / "README.md", *DOCS.glob("*.md")]:
        for target in LINK.findall(page.read_text(encoding="utf-8")):
            path = (page.parent / target).resolve()
            if path.is_file():
                add(path, abs_src_path=str(path))
            elif path.is_dir():
                members = sorted(member for member in path.iterdir() if member.is_file())
                listed = (f"- [{member.name}]({path.name}/{member.name})" for member in members)
                add(path, content="\n".join([f"# {path.name}\n", *listed]))
                for member in members:
                    add(member, abs_src_path=str(member))


def on_page_markdown(markdown, page, **_):
    if page.file.abs_src_path is None:  # the listing of a folder
        return markdown
    folder = Path(page.file.abs_src_path).parent

    def in_site(link):
        path = (folder / link[0]).resolve()
        return address(path) if path.exists() else link[0]

    markdown = LINK.sub(in_site, markdown)
    return with_docstrings(markdown) if page.file.src_uri == "reference.md" else markdown


def with_docstrings(markdown):
    """The reference, whose tables then link to a section for each export."""
    package = griffe.load("bernjax", search_paths=[ROOT])
    modules = [package.modules_collection[name] for name in MODULES]
    exports = [f"{module.path}.{name}" for module in modules for name in module.exports]

    def linked(cell):
        path = cell[2] if cell[2].startswith("bernjax.") else f"bernjax.{cell[2]}"
        return f"| [{cell[1]}][{path}]" if path in exports else cell[0]

    markdown = re.sub(r"^\| (`([\w.]+)[^`]*`)", linked, markdown, flags=re.MULTILINE)
    return "\n\n".join([markdown, "## Every export in full", *(f"::: {e}" for e in exports)])
