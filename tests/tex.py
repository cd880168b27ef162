"""Compiling with the TeX on the PATH."""

import shutil
import subprocess

import pytest

needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on the PATH")


def compiled(body, folder, bibtex=False):
    """The log of an article with this body."""
    head = r"\documentclass{article}\usepackage{booktabs,tabularx}\begin{document}"
    (folder / "paper.tex").write_text(f"{head}\n{body}\n\\end{{document}}\n", encoding="utf-8")
    latex = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper"]
    for command in [latex, ["bibtex", "paper"], latex] if bibtex else [latex]:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout
    return done.stdout
