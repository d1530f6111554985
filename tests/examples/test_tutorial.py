"""The tutorial, on the code of this folder. `packaging/test_install.py` follows it on installed copies."""

import pytest

from support.tutorial import follow_tutorial


@pytest.mark.slow
async def test_each_step_prints_what_the_page_says(launch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    await follow_tutorial(launch)
