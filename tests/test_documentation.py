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
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
COMPLAINTS = r"does not fit|too small|was lost|lost track|cannot be judged|not converge"


def page_name(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_example_prints_its_result_and_saves_what_it_says(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)
    assert not re.search(COMPLAINTS, " ".join(printed.split()))
    pictures = re.findall(r"Saved (\S+)", printed)
    assert pictures
    for name in pictures:
        assert Path(name).stat().st_size > 1000


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=page_name)
def test_code_on_a_page_runs(page):
    names = {}
    exec("\n".join(code_blocks(page)), names)
    assert names["bf"] is bf


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_api_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/api.rst").read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted(bf.__all__)


@pytest.mark.parametrize("name", bf.__all__)
def test_public_name_has_a_docstring_whose_examples_hold(name):
    text = inspect.getdoc(getattr(bf, name))
    assert text
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
