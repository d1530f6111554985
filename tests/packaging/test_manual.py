"""The manual builds as a site, its paths lead somewhere, and its reference covers the public names.

The strict build checks the links between pages. The tests that need it are slow, and need the `docs` group.
"""

import re
import shutil
import subprocess
import sys

import pytest

import fedlsq
from support.repository import ROOT

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))
SOURCE_PATH = re.compile(
    r"(?<![(/])\b(?:api|examples|orchestrator|services|messages|shards|solvers|tests)/[\w/]*(?:\.\w+|(?![\w/-]))"
)
# Classes that a caller receives from public functions, though `fedlsq` does not export them.
RETURNED_CLASSES = [
    "fedlsq.connecting.Study",
    "fedlsq.connecting.AsyncStudy",
    "fedlsq.orchestrator.results.check.Check",
    "fedlsq.orchestrator.results.estimates.SiteRows",
    "fedlsq.solvers.models.wald.WaldTest",
]
# The TypedDicts that hold every keyword of the public functions, partly by inheritance.
KEYWORD_CLASSES = ["fedlsq.fitting.LocalFitKeywords", "fedlsq.solving.SolveKeywords"]


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    assert [path for path in SOURCE_PATH.findall(page.read_text()) if not (ROOT / path).exists()] == []


def test_the_readme_lists_every_page():
    text = README.read_text()
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in text] == []


def test_the_worked_example_quotes_the_source():
    page = (ROOT / "docs/architecture.md").read_text()
    quoted = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)).splitlines()
    files = (ROOT / "solvers").rglob("negative_binomial.py")
    source = [line for path in files for line in path.read_text().splitlines()]
    assert quoted
    assert [line for line in quoted if line not in source] == []


def build(folder, site):
    """Build the manual that lies in `folder` into `site`, with every warning as an error."""
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", site]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The HTML of each built page, by the path of its Markdown file in the repository."""
    folder = tmp_path_factory.mktemp("site")
    done = build(ROOT, folder)
    assert done.returncode == 0, done.stderr
    return {
        f"docs/{path.relative_to(folder).with_suffix('.md')}": path.read_text()
        for path in folder.rglob("*.html")
    }


@pytest.fixture(scope="module")
def public_objects():
    """Each public name, member of a public class and keyword, as the reference's parser reads it."""
    import griffe

    package = griffe.load("fedlsq")
    names = [f"fedlsq.{name}" for name in fedlsq.__all__]
    names += [f"fedlsq.theory.{name}" for name in fedlsq.theory.__all__]
    objects = {name: package[name.removeprefix("fedlsq.")] for name in names + RETURNED_CLASSES}
    for name, each in list(objects.items()):
        if each.is_class:
            for member_name, member in each.all_members.items():
                if not member_name.startswith("_"):
                    objects[f"{name}.{member_name}"] = member
    for name in KEYWORD_CLASSES:
        for keyword in package[name.removeprefix("fedlsq.")].all_members.values():
            # The reference lists a keyword once, under the class that declares it.
            objects[keyword.canonical_path] = keyword
    return objects


@pytest.mark.slow
def test_every_public_name_has_a_docstring(public_objects):
    samples = {"fedlsq.Model.params", "fedlsq.theory.Tuning.rate", "fedlsq.keywords.FitKeywords.family"}
    assert samples <= public_objects.keys()
    undocumented = [name for name, each in public_objects.items() if not each.has_docstring]
    assert not undocumented, " ".join(undocumented)


@pytest.mark.slow
def test_every_public_name_is_in_the_reference(site, public_objects):
    reference = "".join(html for page, html in site.items() if page.startswith("docs/api/"))
    missing = [name for name in public_objects if f'id="{name}"' not in reference]
    assert not missing, " ".join(missing)


@pytest.mark.slow
def test_the_readmes_links_lead_into_the_manual(site):
    """The README is not part of the site, so the build does not check it."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", README.read_text()):
        assert (ROOT / target).is_file(), target
        if anchor:
            assert f'id="{anchor}"' in site[target], f"{target}#{anchor}"


@pytest.mark.slow
def test_no_page_loads_anything_from_another_host(site):
    remote = re.compile(r'<(?:link|script|img|iframe)\b[^>]*\b(?:href|src)="(?:https?:)?//[^"]*')
    assert [tag for html in site.values() for tag in remote.findall(html)] == []


@pytest.mark.slow
@pytest.mark.parametrize("target", ["no-such-page.md", "keys.md#no-such-heading"])
def test_a_broken_link_fails_the_build(tmp_path, target):
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    with (tmp_path / "docs/index.md").open("a") as page:
        page.write(f"\n[broken]({target})\n")
    done = build(tmp_path, tmp_path / "site")
    assert done.returncode != 0
    assert f"'{target}'" in done.stderr
    assert "Aborted with 1 warnings" in done.stdout + done.stderr
