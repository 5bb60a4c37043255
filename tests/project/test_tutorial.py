"""The pages that show output print what they show."""

import re

import pytest

from manual import ROOT, code_of


@pytest.mark.parametrize("name", ["tutorial.md", "report.md"])
def test_the_output_is_real(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / name
    exec(code_of(page), {})
    shown = re.findall(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert capsys.readouterr().out.split() == "".join(shown).split()
