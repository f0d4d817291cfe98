"""Catalogs of binaries: any supported file or table in, the native columns out."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from bbo_dask.config import Config, checked_config
from bbo_dask.errors import InputError
from bbo_dask.io.catalogs.containers import read_table
from bbo_dask.io.catalogs.conversion import Conversion
from bbo_dask.io.catalogs.dialects import NATIVE, TOOLS, is_index, is_unmodelled, plain
from bbo_dask.io.catalogs.effects import ignored_effects
from bbo_dask.io.catalogs.stored import TIMED_WITH, kept_attributes
from bbo_dask.io.catalogs.timing import OWN
from bbo_dask.io.catalogs.vocabulary import Vocabulary, listed
from bbo_dask.io.table import Table
from bbo_dask.variables import describe
from bbo_dask.variables.catalog import CATALOG_VARIABLES, OPTIONAL_VARIABLES


class EmptyCatalog(InputError):
    """A table without rows, other than one of our own."""


def read_catalog(
    source: Any,
    config: Config | None = None,
    *,
    group: str | None = None,
    header: Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, Any] | None = None,
    mass_frame: Literal["detector", "source"] | None = None,
    draw_missing: bool | None = None,
    time_span: float | None = None,
    eccentricity_frequency: float | None = None,
) -> xr.Dataset:
    """Read a catalog of binaries, in our columns or those of bilby, GWFish, gwfast, PyCBC or LIGO.

    Parameters
    ----------
    source
        The path of a text, JSON, LIGO_LW, HDF5, netCDF, FITS, Parquet or NumPy file, which may be
        compressed; or a DataFrame, Dataset, astropy Table or dict of columns.
    config
        Gives `observation.start_gps`, which GPS times need, the `waveform` with which a
        `start_frequency` is converted, the `seed`, and the `catalog` section, whose keys the
        arguments below replace.
    group
        The group or table to read, in a file that holds several.
    header
        The headings of a text file or array that has none.
    columns
        What columns mean: `{"dist": "luminosity_distance", "Z": "ignore"}`.
    units
        Units by heading: `{"dist": "Gpc"}`.
    mass_frame
        The frame of masses whose heading names none.
    draw_missing
        Whether to draw the angles, phases and times that have no column.
    time_span
        The seconds within which drawn coalescences fall.
    eccentricity_frequency
        The GW frequency in Hz at which the source quotes its eccentricity.

    Returns
    -------
    Over `binary`: `mass_1`, `mass_2` (redshifted, M☉), `luminosity_distance` (Mpc),
    `ecliptic_latitude`, `ecliptic_longitude`, `psi`, `iota`, `phase` (rad) and `coalescence_time`
    (s from the start); and the spins and the other effects' columns where the source gives them.
    The attribute `read_as`, also logged, says how the source was read. Such a
    result is never converted again. A stored result's `warnings` are kept as an attribute.

    Raises
    ------
    InputError
        Naming every obstacle, each with its fix.

    Examples
    --------
    >>> import bbo_dask
    >>> catalog = bbo_dask.read_catalog("workflows/catalogs/native.csv")
    >>> catalog["luminosity_distance"].values.round(1).tolist()
    [652.8, 415.0, 212.3, 499.7]
    """
    arguments = {
        "group": group,
        "header": header,
        "columns": columns,
        "units": units,
        "mass_frame": mass_frame,
        "draw_missing": draw_missing,
        "time_span": time_span,
        "eccentricity_frequency": eccentricity_frequency,
    }
    changes = {f"catalog.{key}": value for key, value in arguments.items() if value is not None}
    config = checked_config(config).updated(changes) if changes else checked_config(config)
    vocabulary = Vocabulary(config.catalog)
    table = read_table(source, vocabulary)
    if not table.is_native and table.columns and not len(table.columns[0].values):
        raise EmptyCatalog(f"{table.origin} has no binaries; add a row for each")
    if table.is_native:
        vocabulary = Vocabulary()
        if isinstance(source, xr.Dataset | xr.DataTree):
            table.attrs = kept_attributes(source.attrs)
        if units or columns or mass_frame == "source" or eccentricity_frequency:
            table.cautions.append(
                f"{table.origin} is in our own form already, and is not converted again; "
                "to convert it, pass its .to_dataframe()"
            )
    conversion = Conversion(table, vocabulary, config)
    count, findings = len(conversion.columns["mass_1"]), conversion.findings

    unmodelled = [h for h in table.others if is_unmodelled(h) and not vocabulary.is_ignored(h)]
    unmodelled.sort(key=lambda heading: table.order.get(heading, 0))
    earlier = source.attrs.get("read_as") if isinstance(source, xr.Dataset) else None
    # What an earlier reading has kept, it has spoken of.
    if unsaid := [h for h in unmodelled if earlier is None or h not in OPTIONAL_VARIABLES]:
        findings.cautions.append(ignored_effects(unsaid, config.catalog_effects))
    attrs = table.attrs | _timing_attribute(conversion, config)
    for caution in findings.cautions:
        warnings.warn(caution, stacklevel=2)
    counted = f"read {count} {'binary' if count == 1 else 'binaries'} from "
    line = counted + _how(table, findings.notes, unmodelled, is_first=earlier is None)
    if not isinstance(earlier, str) or findings.notes:
        logging.getLogger("bbo_dask").info("%s", line)
    elif earlier.startswith(counted):
        line = earlier

    catalog = xr.Dataset(
        {name: ("binary", values) for name, values in conversion.columns.items()},
        coords={"binary": np.arange(count)},
        attrs=attrs | {"read_as": line},
    )
    return describe(catalog, CATALOG_VARIABLES | OPTIONAL_VARIABLES)


def _timing_attribute(conversion: Conversion, config: Config) -> dict[str, str]:
    """Record the effects that entered a start frequency, and warn if they have changed since."""
    findings, columns = conversion.findings, conversion.columns
    present = [name for name in OPTIONAL_VARIABLES if name in columns and columns[name].any()]
    used = ", ".join(name for name in present if name in config.signal_effects.columns) or "none"
    if (earlier := findings.table.attrs.get(TIMED_WITH, used)) != used:
        findings.cautions.append(
            f"{findings.origin} had its start_frequency converted with other spins or eccentricity "
            f"({earlier}) than the signals have ({used}), so they start at another frequency; give "
            "the original table, or give read_catalog this configuration"
        )
    return {TIMED_WITH: used} if conversion.is_timed_by_frequency and present else {}


def _how(table: Table, notes: list[str], unmodelled: list[str], is_first: bool) -> str:
    headings = {plain(column.heading) for column in table.columns}
    tools = [tool for tool, names in TOOLS.items() if headings & set(map(plain, names.split()))]
    if headings >= set(map(plain, NATIVE)):
        tools = [OWN if table.is_native and is_first else "native"]
    elif "LIGO" in tools:  # it shares names with the others
        tools = ["LIGO"]
    tools = tools or (["bilby/GWFish"] if "ra" in headings else [])
    if not tools and headings <= set(map(plain, (*NATIVE, "start_frequency"))):
        tools = ["native"]
    ignored = [each for each in table.others if not (is_index(each) or each in unmodelled)]
    dialect = f", {' and '.join(tools)} columns" if tools else ""
    parts = [f"{table.origin} ({table.container}){dialect}", *notes]
    return "; ".join(parts + ([f"not used: {listed(ignored)}"] if ignored else []))
