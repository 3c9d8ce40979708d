"""The examples of the README and the docs: today's, and those of release 0.3.0, which must keep working."""

import pkgutil
import re
import shlex
import shutil
import sys
import zipfile
from contextlib import nullcontext
from pathlib import Path

import matplotlib
import pytest
import typer
from fields import field_with_stream

from sf_dask import api, cli
from sf_dask.config import load_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RELEASE = zipfile.Path(ROOT / "tests/released/0.3.0.zip")
RELEASED_PAGES = [RELEASE / "README.md", *(RELEASE / "docs").iterdir()]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    """Those on lines of their own, without the synopses, whose arguments are in capitals."""
    lines = re.findall(r"^(?: {4})?sf-dask ((?:.*\\\n)*.*)", page.read_text(), re.MULTILINE)
    return [
        shlex.split(line.replace("\\\n", " "), comments=True) for line in lines if not re.search(r"\[|\.\.\.", line)
    ]


def pages_with(find):
    versions = {"": PAGES, "0.3.0-": RELEASED_PAGES}
    return [pytest.param(page, id=mark + page.name) for mark, pages in versions.items() for page in pages if find(page)]


@pytest.fixture(scope="module")
def folder(client, tmp_path_factory):
    """Where the README's commands have been run, on the tests' own workers."""
    folder = tmp_path_factory.mktemp("examples")
    field_with_stream(0, 50, density=0.004).to_csv(folder / "stars.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(api, "connected", lambda *_: nullcontext(client))
        for words in commands(ROOT / "README.md"):
            if words[0] == "fetch":  # it would call the archive; test_fetch.py takes a cone to a stream
                (fetched := Path(words[words.index("--out") + 1])).mkdir()
                shutil.copy("stars.csv", fetched)
                continue
            patch.setattr(sys, "argv", ["sf-dask", *words])
            with pytest.raises(SystemExit) as stop:
                cli.main()
            assert stop.value.code == 0, words
        yield folder


def test_the_readme_s_commands_write_what_they_name(folder):
    words = [word for command in commands(ROOT / "README.md") for word in command]
    named = {word for word in words if re.fullmatch(r"[a-z_]+\.[a-z]+", word)}
    assert len(named) > 3 and named <= {path.name for path in folder.iterdir()}


@pytest.mark.parametrize("page", pages_with(lambda page: blocks(page, "python")))
def test_python_examples_run(page, folder):
    matplotlib.use("agg")
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert len(names) > 1


def test_the_names_that_the_release_s_docs_mention_still_exist():
    names = {name for page in RELEASED_PAGES for name in re.findall(r"`(sf_dask\.[a-z_.]*[a-z])", page.read_text())}
    assert "sf_dask.mocks.command.write_mock" in names and all(map(pkgutil.resolve_name, names))


@pytest.mark.parametrize("page", pages_with(commands))
def test_commands_parse(page):
    group = typer.main.get_command(cli.app)
    for verb, *words in commands(page):
        assert group.commands[verb].make_context(verb, words).params


@pytest.mark.parametrize("page", pages_with(lambda page: blocks(page, "toml")))
def test_configs_load(page, tmp_path):
    for block in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(block)
        assert load_config(tmp_path / "example.toml").model_fields_set


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}, anchor
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()
