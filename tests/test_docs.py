"""What the docs say beyond their `>>>` examples, which pytest runs by itself."""

import functools
import importlib.util
import re
import shlex
import shutil
import sys

import pandas as pd
import pytest

import mogtorch as mt
from mogtorch.cli.app import main
from tests.samples import ROOT

PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!https:)([^)"]+)', read(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_commands_and_scripts_run(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    pd.read_csv("examples/weather.csv").to_parquet("wide.parquet")
    ran = []
    for page in PAGES:
        for kind, code in re.findall(r"^```(\w*)\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL):
            if kind == "python" and ">>>" not in code:
                exec(code, {})
                ran.append("python")
            for line in re.findall(r"^mogtorch (?:fit|solve) .*", code, re.MULTILINE):
                monkeypatch.setattr(sys, "argv", shlex.split(line))
                with pytest.raises(SystemExit, match=r"^0$"):
                    main()
                ran.append(sys.argv[1])
    assert set(ran) == {"fit", "python", "solve"}


def test_the_reference_has_every_public_name_and_the_readme_every_page():
    assert set(re.findall(r"`mt\.(\w+)", read("docs/api.md"))) == set(mt.__all__)
    assert all(f"(docs/{page.name})" in read("README.md") for page in PAGES[2:])


def test_the_architecture_names_what_exists():
    layout, equations = read("docs/architecture.md").split("## From the paper")
    for path in re.findall(r"`([\w/]+\.py)`", layout):
        assert (ROOT / "mogtorch" / path).exists()
    for name in re.findall(r"`([\w.]+)`", equations):
        module, *rest = "mogtorch", *name.split(".")
        while rest and hasattr(importlib.import_module(module), "__path__"):
            module += f".{rest.pop(0)}"
        assert functools.reduce(getattr, rest, importlib.import_module(module))
