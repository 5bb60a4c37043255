"""The tutorial prints what it shows."""

import re

from manual import ROOT, code_of


def test_the_output_is_real(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tutorial.md"
    exec(code_of(page), {})
    shown = re.findall(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert capsys.readouterr().out.split() == "".join(shown).split()
    assert (tmp_path / "tutorial.png").exists()
