"""The source's folders stay easy to take in, and all of them are shipped."""

import ast
import re
import tomllib
from collections import defaultdict

import pytest

from support.repository import ROOT

SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
FOLDERS = {
    ".".join([package, *path.parent.relative_to(ROOT / top).parts]): path.parent
    for package, top in SETUP["package-dir"].items()
    for path in (ROOT / top).rglob("*.py")
}


def test_every_folder_is_in_the_wheel():
    assert sorted(SETUP["packages"]) == sorted(FOLDERS)


@pytest.mark.parametrize("package", sorted(FOLDERS))
def test_a_folder_says_its_job_and_has_a_short_listing(package):
    folder = FOLDERS[package]
    assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
    assert len([path for path in folder.iterdir() if not path.name.startswith("__")]) <= 20


def test_no_two_classes_have_one_name():
    homes = defaultdict(list)
    for folder in FOLDERS.values():
        for path in folder.glob("*.py"):
            for name in re.findall(r"^class ([A-Z]\w*)", path.read_text(), re.MULTILINE):
                homes[name].append(str(path.relative_to(ROOT)))
    assert "Model" in homes
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
