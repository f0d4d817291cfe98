"""Every data figure and both tables of Harms et al. (2008), arXiv:0803.0226.

    python workflows/reproduce_paper.py [OUT]

Each scenario gets a folder and a report under OUT, and OUT/index.html says which file is which
of the paper's figures and tables. The same command resumes an interrupted run.
"""

import argparse
import logging
import sys
from html import escape
from pathlib import Path

import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster

import bbo_dask

HERE = Path(__file__).parent
MARK = '<meta name="generator" content="bbo-dask reproduce_paper">'
INDEX, TABLE_1, TABLE_2 = "index.html", "table_1_correlations.csv", "table_2_c_against_t.csv"

# The paper's number, the subject, our folder and our figure. Figures 1–4 and 11 are drawings.
FIGURES = [
    (5, "Start frequencies", "run", "start_frequencies"),
    (6, "Signal spectrum", "run", "signal_spectrum"),
    (7, "Overlap and transfer functions", "overlap", "overlap_functions"),
    (8, "Normalised overlap, A0–A1", "overlap", "overlap_collocated"),
    (9, "Normalised overlap, A0–E0 at e = 0.04", "overlap", "overlap_eccentric"),
    (10, "Background against noise", "run", "background_noise"),
    (12, "Optimal filter", "overlap", "optimal_filter"),
    (13, "SNR²(f)", "overlap", "snr_density"),
    (14, "Signal, subtracted, projected", "run", "projection"),
    (15, "All data, before and after", "run", "total_data"),
]
EXTRAS = [
    ("Overlap with the distant detectors", "overlap", "overlap_distant"),
    ("Total Fisher matrix", "population", "total_fisher"),
    ("Scaling of C with T", "table", "scaling"),
    ("Power-law-integrated curve", "sensitivity", "power_law_integrated"),
    ("Best arm length", "sensitivity", "arm_length"),
]
STYLE = """body { max-width: 60rem; margin: 0 auto; padding: 1rem;
  font: 1rem/1.5 system-ui, sans-serif }
div { overflow-x: auto } table { border-collapse: collapse; font-size: .9rem }
th, td { padding: .25rem .5rem; text-align: left; border-bottom: 1px solid #ddd }
td:not(:has(a)) { white-space: nowrap }"""


def simulate(client: Client, out: Path) -> dict[str, xr.Dataset]:
    """Run every scenario and draw its report. The results come back by their folders' names."""
    results = {}
    scenarios = [
        ("run", bbo_dask.run, "paper.toml"),
        ("table", bbo_dask.sweep, "table.toml"),
        ("overlap", bbo_dask.sensitivity, "overlap_impulse.toml"),
        ("sensitivity", bbo_dask.sensitivity, "sensitivity.toml"),
    ]
    for name, command, file in scenarios:
        config = bbo_dask.load_config(HERE / file)
        results[name] = command(config, client, out=out / name, progress=True)

    paper = bbo_dask.load_config(HERE / "paper.toml")
    drawn = results["run"]["catalog"].to_dataset()
    catalogs = {
        "binary": HERE / "catalogs" / "binary_057hz.csv",
        "population": drawn.drop_vars(["start_frequency", "snr", "selected", "status"]),
    }
    for name, catalog in catalogs.items():
        results[name] = bbo_dask.fisher(
            catalog, paper, client, total=name == "population", out=out / name, progress=True
        )
    for name in results:
        print(f"Drawing {out / name}", file=sys.stderr)
        bbo_dask.write_report(out / name)
    return results


def tables(results: dict[str, xr.Dataset]) -> dict[str, pd.DataFrame]:
    """The paper's two tables, by the names of their files."""
    correlations = results["binary"]["correlation"].isel(binary=0).to_pandas()
    columns = [
        f"{name}_{statistic}"
        for name in ("c_noise", "c_cgwb", "c_total")
        for statistic in ("mean", "scatter")
    ]
    sweep = results["table"].isel(omega=0, drop=True)
    return {TABLE_1: correlations.rename_axis(columns=None), TABLE_2: sweep[columns].to_pandas()}


def link(path: str, text: str = "") -> str:
    return f'<a href="{escape(path)}">{escape(text or path)}</a>'


def figure_links(folder: str, name: str) -> str:
    stem, page = f"{folder}/figures/{name}", f"{folder}/report.html#{name}"
    targets = {f"{name}.pdf": f"{stem}.pdf", "PNG": f"{stem}.png", "report": page}
    return ", ".join(link(path, text) for text, path in targets.items())


def index_page(results: dict[str, xr.Dataset]) -> str:
    entries = [(f"Figure {n}", subject, figure_links(*where)) for n, subject, *where in FIGURES]
    entries += [
        (name, subject, f"{link(file)}, {link(f'{folder}/report.html', 'report')}")
        for name, subject, file, folder in [
            ("Table I", "Correlation matrix at 0.57 Hz", TABLE_1, "binary"),
            ("Table II", "C against T", TABLE_2, "table"),
        ]
    ]
    entries += [("Text", subject, figure_links(*where)) for subject, *where in EXTRAS]
    listing = pd.DataFrame(entries, columns=["In the paper", "Subject", "Files"])
    correlations, scaling = tables(results).values()
    symbols = ["r", "β", "λ", "ψ", "ι", "φc", "tc", "M", "μ"]
    correlations = correlations.set_axis(symbols, axis=1).rename_axis(None)
    scaling = scaling.rename(index="{:g}".format).rename(columns=lambda n: n.replace("_", " "))
    run, population = results["run"], results["population"]
    size = population["sigma"].size
    return f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
{MARK}
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>The paper's figures and tables</title>
<style>{STYLE}</style>
<h1>The paper's figures and tables</h1>
<p>The experiment of Harms et al. (2008), arXiv:0803.0226, repeated by bbo-dask
{bbo_dask.__version__}, detects Ω = {run["omega_min"].item():.3g} at SNR 5 in 1e8 s.
The foreground's correlation is {run["c_cbc"].item():.0f} as recorded, {run["c_sub"].item():.0f}
after subtraction and {run["c_proj"].item():.2g} after projection.
Figures 1–4 and 11 of the paper are drawings, and hold no data.</p>
<div>{listing.to_html(index=False, escape=False, border=0)}</div>
<h2>Table I: network correlation matrix of one binary at 0.57 Hz</h2>
<p>The paper gives only this binary's frequency,
and the angles' correlations depend on the rest.</p>
<div>{correlations.to_html(float_format="{:z.4f}".format, border=0)}</div>
<h2>Table II: C against T</h2>
<p>Mean and standard deviation of {results["table"].sizes["realization"]} realisations with no
foreground; the duration is in s.</p>
<div>{scaling.reset_index().to_html(float_format="{:.2f}".format, border=0, index=False)}</div>
<h2>Total against block Fisher matrix</h2>
<p>The {size} × {size} matrix Γ is <code>total_fisher</code> in {link("population/fisher.nc")}.
Against its diagonal blocks Γ⁰, the information lost is
1 − det Γ / det Γ⁰ = {population["information_lost"].item():.3g}.</p>
</html>
"""


def refuse_foreign(out: Path) -> None:
    """The index is written first, so it vouches for the tables beside it."""
    index = out / INDEX
    if index.is_file() and MARK.encode() in index.read_bytes():
        return
    for name in (INDEX, TABLE_1, TABLE_2):
        if (out / name).exists():
            raise bbo_dask.InputError(f"{out / name} was not made by this script; move it away")


def write_index(out: Path, results: dict[str, xr.Dataset]) -> Path:
    texts = {INDEX: index_page(results)}
    texts |= {name: table.to_csv(float_format="%.9g") for name, table in tables(results).items()}
    for name, text in texts.items():
        partial = out / f".{name}.partial"
        partial.write_text(text, encoding="utf-8")
        partial.replace(out / name)
    return out / INDEX


def main() -> None:
    parser = argparse.ArgumentParser(description="The paper's figures and tables.")
    parser.add_argument("out", nargs="?", type=Path, default="results/paper-figures", metavar="OUT")
    out = parser.parse_args().out.expanduser()
    try:
        refuse_foreign(out)
        with (
            LocalCluster(
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster) as client,
        ):
            results = simulate(client, out)
        print(write_index(out, results))
    except (bbo_dask.InputError, bbo_dask.RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, bbo_dask.InputError) else 1)
    except KeyboardInterrupt:
        sys.exit("error: interrupted; the same command resumes from what is finished")


if __name__ == "__main__":
    main()
