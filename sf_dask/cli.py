"""The `sf-dask` command. Each command imports what it needs, so that `--help` answers at once."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from sf_dask import __version__
from sf_dask.errors import InputError, RunError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


Store = Annotated[str, typer.Argument(metavar="STORE", help="A store that `run` wrote.")]
Workers = Annotated[int | None, _option("N", "Worker processes. [default: one a core]")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"sf-dask {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find faint stellar streams in Gaia data with STREAMFINDER (Malhan & Ibata 2018), on Dask."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the store and the picture.")] = Path(
        "sf-dask-demo"
    ),
    workers: Workers = None,
) -> None:
    """Make a mock field with a hidden stream, search it, and draw the result."""
    from sf_dask.demo import run_demo

    print(run_demo(out, workers))


@app.command()
def run(
    catalogue: Annotated[list[str], typer.Argument(metavar="CATALOGUE...", help="CSV, FITS or Parquet files.")],
    out: Annotated[str, _option("STORE", "The Zarr store to write. The same command resumes it.")],
    config: Annotated[Path | None, _option("F.toml", "Every setting; flags win.")] = None,
    mh: Annotated[str | None, _option("GRID", "[M/H]: a value, a list or low:high:step. [default: -1.5]")] = None,
    age: Annotated[str | None, _option("GRID", "Ages in Gyr, likewise. [default: 12]")] = None,
    statistic: Annotated[str | None, _option("ratio|paper", "How orbits are scored. [default: ratio]")] = None,
    search: Annotated[str | None, _option("fast|exhaustive", "How orbits are tried. [default: fast]")] = None,
    potential: Annotated[
        str | None, _option("NAME|F.Tpot", "db98-1 to db98-4, or mcmillan17. [default: db98-1]")
    ] = None,
    isochrones: Annotated[str | None, _option("F", "A PARSEC or MIST file. [default: built-in PARSEC]")] = None,
    photometry: Annotated[str | None, _option("gaia|ps1|none", "The catalogue's bands. [default: gaia]")] = None,
    release: Annotated[str | None, _option("dr3|dr2|dr4", "The Gaia release. [default: dr3]")] = None,
    mag_limit: Annotated[float | None, _option("MAG", "Applies after dereddening. [default: 19]")] = None,
    dust: Annotated[str | None, _option("sfd|none|F", "The map of E(B-V). [default: sfd]")] = None,
    window_nside: Annotated[int | None, _option("N", "Changes cost, never results. [default: by density]")] = None,
    workers: Workers = None,
    scheduler: Annotated[str | None, _option("ADDRESS", "Use this running Dask scheduler.")] = None,
) -> None:
    """Search catalogues for streams."""
    flags = {name: value for name, value in locals().items() if name not in ("catalogue", "out", "config")}
    from sf_dask.config import load_config

    settings = load_config(config, **flags)
    from sf_dask import api
    from sf_dask.report.summary import summarise

    print(summarise(api.run(catalogue, out, settings)))


@app.command()
def export(
    store: Store,
    stars: Annotated[str | None, _option("F", "The table of stars: .parquet, .fits, .vot, .ecsv or .csv.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a store's results to files."""
    from sf_dask.report.export import check_target, export_table
    from sf_dask.survey import open_survey

    if not stars:
        raise InputError("There is nothing to export. Give --stars and a file.")
    check_target(stars, overwrite)
    export_table(open_survey(store).stars, "star", stars)


def main() -> None:
    try:
        app(prog_name="sf-dask")
    except (InputError, RunError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
