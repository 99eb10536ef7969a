"""The code, commands and links of the manual, and the docstrings of the public API."""

import doctest
import importlib
import inspect
import re
import shlex
import shutil

import pytest
import torch
from support import oracle
from support.interface import MODULES, RETURNED
from support.tracers import needs_deepmimo
from typer.main import get_command

import torchra
from torchra.cli import app

DOCS = oracle.ROOT / "docs"
PAGES = [*oracle.ROOT.glob("*.md"), *DOCS.glob("*.md"), *DOCS.glob("studies/*.md"), oracle.ROOT / "examples/README.md"]
PUBLIC = {
    name: value
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
}


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page, *languages):
    return re.findall(rf"```(?:{'|'.join(languages)})\n(.*?)```", text_of(page), re.DOTALL)


def each_page_with(language):
    pages = sorted(page for page in PAGES if blocks(page, language))
    assert pages, language
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(oracle.ROOT / "examples", tmp_path / "examples")


@each_page_with("python")
def test_the_code_runs(page, checkout, request):
    names = {}
    for code in blocks(page, "python"):
        if re.search(r"^(import|from) sionna", code, re.MULTILINE):
            request.getfixturevalue("rt")
        if re.search(r"^(import|from) deepmimo", code, re.MULTILINE):
            needs_deepmimo()
        exec(compile(code, page.name, "exec"), names)
    assert names.keys() - {"__builtins__", "torchra"}


@each_page_with("toml")
def test_the_scenarios_load(page, checkout):
    for text in blocks(page, "toml"):
        (checkout / "shown.toml").write_text(text, encoding="utf-8")
        assert len(torchra.load_scenario(checkout / "shown.toml")) > 0


def test_the_commands_and_their_flags_exist():
    lines = "".join(block for page in PAGES for block in blocks(page, "sh", "powershell")).splitlines()
    commands = [shlex.split(line, comments=True)[1:] for line in lines if re.match("(torchra|scripts/run) ", line)]
    assert {name for name, *_ in commands} == get_command(app).commands.keys()
    for name, *words in commands:
        assert get_command(app).commands[name].make_context(name, words)


def anchors(page):
    """As GitHub makes them. The strict build checks those of the site."""
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_and_their_anchors_exist():
    pattern = r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)'
    links = [(page, *link) for page in PAGES for link in re.findall(pattern, text_of(page))]
    assert sum(bool(anchor) for _, _, anchor in links) > 20
    for page, file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {file}#{anchor}"


def test_the_manual_without_the_studies_stays_short():
    """Words are counted as by `wc -w`. A new feature must make room for its text."""
    pages = [page for page in DOCS.rglob("*.md") if DOCS / "studies" not in page.parents]
    assert 0 < sum(len(text_of(page).split()) for page in pages) < 17_000


def test_the_examples_in_docstrings():
    runner, tried = doctest.DocTestRunner(), set()
    for name, value in PUBLIC.items():
        test = doctest.DocTestParser().get_doctest(value.__doc__, {"torch": torch, "torchra": torchra}, name, None, 0)
        tried |= {name} if runner.run(test).attempted else set()
    assert runner.failures == 0 and tried >= {"solve", "compare", "sweep", "evaluate", "load_scenario", "beamform"}


def test_the_api_reference_lists_every_name():
    listed = re.findall(r"\w+", text_of(DOCS / "api/torchra.md"))
    assert {name for name in torchra.__all__ if name in PUBLIC} <= set(listed)


def test_every_public_name_and_argument_is_described():
    missing = []
    for name, value in PUBLIC.items():
        if name not in RETURNED and not name.startswith("Input"):
            words = {*re.findall(r"\w+", value.__doc__), "kwargs"}
            missing += [f"{name}({word})" for word in inspect.signature(value).parameters if word not in words]
        for member, item in vars(value).items() if inspect.isclass(value) else []:
            if member[0] != "_" and (inspect.isroutine(item) or isinstance(item, property)):
                missing += [] if inspect.getdoc(getattr(value, member)) else [f"{name}.{member}"]
    assert len(PUBLIC) > 40 and missing == []
