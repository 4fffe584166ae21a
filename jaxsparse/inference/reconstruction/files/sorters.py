"""Sorted spikes as Kilosort, phy and NWB store them. Their times are taken in seconds."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxsparse._base import checks
from jaxsparse.graphs.reading import text
from jaxsparse.inference.reconstruction.files import binning, containers
from jaxsparse.inference.reconstruction.files.options import Options
from jaxsparse.inference.reconstruction.raster import Raster

if TYPE_CHECKING:
    import h5py

_NOT_NEEDED = ("time", "unit", "variable")
_SAMPLE_RATE = re.compile(r"^sample_rate\s*=([^#\n]*)", re.MULTILINE)


def phy_folder(path: Path) -> Path | None:
    """The folder of sorted spikes that `path` is, or is a main file of."""
    if path.is_dir():
        return path
    is_main = path.name in ("params.py", "spike_times.npy", "spike_clusters.npy")
    return path.parent if is_main and path.with_name("params.py").is_file() else None


def read_phy(folder: Path, options: Options) -> Raster:
    """The spikes of every cluster that is not labelled as noise."""
    options.refuse(_NOT_NEEDED, "sorted spikes")
    samples = _vector(folder, "spike_times.npy", options)
    # Before any curation there may be templates only, each of which is a cluster.
    uncurated = (folder / "spike_templates.npy").is_file()
    if uncurated and not (folder / "spike_clusters.npy").is_file():
        clusters = _vector(folder, "spike_templates.npy", options)
    else:
        clusters = _vector(folder, "spike_clusters.npy", options)
    if samples.size != clusters.size:
        raise ValueError(f"there are {samples.size:,} spike times, but {clusters.size:,} clusters")

    noise = np.isin(clusters, _noise_clusters(folder, options))
    if noise.any():
        checks.warn(
            f"left out {np.unique(clusters[noise]).size} cluster(s) that cluster_group.tsv calls "
            "noise"
        )
    seconds = samples[~noise] / _sample_rate(folder, options)
    return binning.from_spikes(seconds, clusters[~noise], options, in_seconds=True)


def _content(folder: Path, name: str, options: Options) -> bytes:
    if not (folder / name).is_file():
        raise ValueError(
            f"a folder is read as the output of Kilosort or phy, but this one has no {name}"
        )
    return text.read_bytes(folder / name, options.max_bytes)


def _text(folder: Path, name: str, options: Options) -> str:
    data = _content(folder, name, options)
    return text.lines(data, text.find_encoding(data, None).name).read()


def _vector(folder: Path, name: str, options: Options) -> np.ndarray:
    named = containers.named_arrays(
        folder / name, _content(folder, name, options), options.max_bytes
    )
    array = (named or {}).get("array")
    if array is None or array.dtype.kind not in "iuf" or array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must hold one number for each spike")
    return array.ravel()


def _sample_rate(folder: Path, options: Options) -> float:
    """params.py is a script, which could do anything, so it is read as text and never run."""
    written = _SAMPLE_RATE.findall(_text(folder, "params.py", options))
    try:
        rate = float(written[-1])
    except (IndexError, ValueError):
        rate = math.nan
    if not 0 < rate < math.inf:
        raise ValueError(
            "params.py is never run, so it must give a plain number, as in sample_rate = 30000"
        )
    return rate


def _noise_clusters(folder: Path, options: Options) -> list[int]:
    if not (folder / "cluster_group.tsv").is_file():
        return []
    table = _text(folder, "cluster_group.tsv", options)
    return [int(x) for x in re.findall(r"^(\d+)\s+noise\s*$", table, re.MULTILINE | re.IGNORECASE)]


def is_nwb(root: "h5py.File") -> bool:
    """Whether an HDF5 file follows Neurodata Without Borders."""
    return "nwb_version" in root.attrs or "nwb_version" in root or "units/spike_times_index" in root


def read_nwb(root: "h5py.File", options: Options) -> Raster:
    """The table of units: all their times end to end, and where each unit's times end."""
    options.refuse(_NOT_NEEDED, "an NWB table of units")
    if "units/spike_times" not in root:
        raise ValueError("this NWB file has no table of units with spike times")
    table = root["units"]
    size = table["spike_times"].nbytes + table["spike_times_index"].nbytes
    text.require_size(Path(root.filename), size, options.max_bytes)
    times = table["spike_times"][()]
    counts = np.diff(table["spike_times_index"][()].astype(np.int64), prepend=0)
    labels = table["id"][()] if "id" in table else np.arange(counts.size)
    if (counts < 0).any() or counts.sum() != times.size or labels.size != counts.size:
        raise ValueError("the table of units is damaged: its index does not match its spike times")
    units = np.repeat(labels, counts)
    return binning.from_spikes(times, units, options, labels=labels, in_seconds=True)
