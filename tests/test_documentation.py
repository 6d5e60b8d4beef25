"""The examples, and the code in the README, the docs and the docstrings, run as printed."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import branchfilter as bf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example_prints_its_result_and_saves_what_it_says(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)
    for name in re.findall(r"Saved (\S+)", printed):
        assert Path(name).stat().st_size > 1000


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=lambda path: path.stem)
def test_code_on_a_page_runs(page):
    names = {}
    exec("\n".join(code_blocks(page)), names)
    assert names["bf"] is bf


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", bf.__all__)
def test_public_name_has_a_docstring_whose_examples_hold(name):
    text = inspect.getdoc(getattr(bf, name))
    assert text
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
