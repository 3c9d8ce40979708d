"""The tables of settings, variables and stages are made from the code. Run this file as a script to rewrite them."""

import json
import re
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel

import sf_dask
from sf_dask.pipeline.order import STAGES
from sf_dask.settings import Config
from sf_dask.store import schema
from sf_dask.store.products import Kept

DOCS = Path(__file__).parents[1] / "docs"
GENERATED = re.compile(r"(?<=<!-- generated -->\n).*(?=<!-- end -->)", re.DOTALL)
SIGNS = {"ge": ">=", "gt": ">", "le": "<=", "lt": "<"}


def settings_tables(model=Config, path=""):
    rows, sections = [], []
    for name, field in model.model_fields.items():
        kinds = field.annotation, *get_args(field.annotation)
        if section := next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None):
            sections.append(settings_tables(section, f"{path}.{name}".lstrip(".")))
            continue
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        shown = "required" if field.is_required() else "" if default is None else f"`{json.dumps(default)}`"
        limits = [
            f"{sign} {getattr(rule, key):g}"
            for rule in field.metadata
            for key, sign in SIGNS.items()
            if hasattr(rule, key)
        ]
        rows.append(f"| `{name}` | {shown} | {', '.join(limits)} | {' '.join(field.description.split())} |\n")
    title = f"`[{path}]`" if path else "Top level"
    head = f"## {title}\n\n{model.__doc__}\n\n| Key | Default | Limits | Meaning |\n|---|---|---|---|\n"
    return head + "".join(rows) + "\n" + "".join(sections)


def store_tables():
    text = ""
    for group, variables in (schema.GROUPS | schema.SMALL_GROUPS).items():
        text += f"### `{group}`\n\n| Variable | Further dimensions | Units | Meaning |\n|---|---|---|---|\n"
        for name, variable in variables.items():
            text += f"| `{name}` | {', '.join(variable.dimensions)} | {variable.units} | {variable.meaning} |\n"
        text += "\n"
    return text


def stage_table():
    def listed(names):
        return ", ".join(f"`{name}`" for name in names)

    text = "| Stage | Settings and files | Products; those that a finished store keeps are in bold |\n|---|---|---|\n"
    for stage in STAGES:
        products = [f"**{each.name}**" if each.kept != Kept.NOT else each.name for each in stage.products]
        groups = listed(dict.fromkeys(path.split("/")[0] for path in stage.arrays))
        made = f"Arrays of {groups}" if stage.title == "write" else ", ".join(products)
        text += f"| {stage.name} | {listed([*stage.settings, *stage.files])} | {made} |\n"
    return text + "\n"


def test_the_python_reference_has_every_public_name():
    page = (DOCS / "python.md").read_text()
    assert [name for name in (*sf_dask.__all__, *sf_dask.plots.__all__) if f"`{name}" not in page] == []


PAGES = {"settings.md": settings_tables, "store.md": store_tables, "architecture.md": stage_table}


@pytest.mark.parametrize("page", PAGES)
def test_the_page_matches_the_code(page):
    assert GENERATED.search((DOCS / page).read_text())[0] == PAGES[page](), f"run python {__file__}"


if __name__ == "__main__":
    for page, tables in PAGES.items():
        (DOCS / page).write_text(GENERATED.sub(lambda _, new=tables: new(), (DOCS / page).read_text()))
