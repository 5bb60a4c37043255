"""The code in the README and the docs runs, page by page, and their links lead somewhere."""

import re
import textwrap

import pytest
from scipy.special import lambertw

import fbhf_model as fm
from fbhf_solvers.driver.solver import Solver
from manual import PAGES, ROOT, code_of


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_the_code_runs_and_solves_something(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcomes, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *given: outcomes.append(solve(*given)) or outcomes[-1])
    exec(compile(code_of(page), page.name, "exec"), {"__name__": "manual"})
    assert "optimal" in {outcome.status for outcome in outcomes}


def test_the_readme_prints_what_it_says(capsys):
    code = code_of(PAGES[0])
    exec(code, {})
    said = [comment.split(", the")[0] for comment in re.findall(r"print.*  # (.*)", code)]
    assert capsys.readouterr().out.splitlines() == said


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([\w./-]+\.(?:md|png|py))[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []


def test_public_names_have_docstrings_and_are_in_the_guide_and_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in fm.__all__ if not getattr(fm, name).__doc__] == []
    assert [name for name in fm.__all__ if f"fm.{name}" not in reference] == []
    assert [name for name in fm.__all__ if name not in fm.__doc__] == ["NotMonotoneError"]


def test_the_model_in_the_guide_solves(capsys):
    exec(textwrap.dedent(re.search(r"    import cvxpy.*?\n\n(?=\S)", fm.__doc__, re.DOTALL)[0]), {})
    status, price = capsys.readouterr().out.split()
    assert status == "optimal" and float(price) == pytest.approx(lambertw(5).real)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings(page):
    def anchors(file):
        headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    links = re.findall(r"\]\(([\w./-]+\.md)?#([\w-]+)\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if link[1] not in anchors(page.parent / (link[0] or page.name))] == []
