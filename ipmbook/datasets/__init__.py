"""The book's data: the real files, and synthetic stand-ins for those who ask for them.

`download` fetches the real files, and nothing else uses the network. Every loader takes

source : {"real", "synthetic", "auto"}
    By default the real data, or an error if they are absent. ``"auto"`` gives the stand-in in that
    case, with a `SyntheticDataWarning`. `available` says which source there is.
seed : int
    For the stand-in.

and records which it gave in ``table.attrs["source"]``.
"""

import functools
import html
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ipmbook._checks import one_of
from ipmbook.datasets import birds, downloads, matrices, plants, soay_files, stand_ins
from ipmbook.datasets.downloads import download, folder
from ipmbook.errors import DataError, SyntheticDataWarning, _warn
from ipmbook.io.compadre import read_compadre
from ipmbook.io.folders import bundled
from ipmbook.io.matrix_database import MatrixDatabase

__all__ = [
    "available",
    "compadre",
    "download",
    "file",
    "folder",
    "hoopoes",
    "nao",
    "published",
    "sheep",
    "soay",
    "soay_counts",
    "soay_lambs",
    "sources",
    "stand_in_parameters",
    "swallow_broods",
    "swallow_counts",
    "swallow_recaptures",
]

_SOAY = "Soay_data.rda", functools.cache(soay_files.read_soay), functools.cache(stand_ins.soay)
_SWALLOWS = "swallow.rda", birds.read_swallows, birds.swallows
_DATASETS: dict[str, tuple[str, Callable[[Path], Any], Callable[[int], Any]]] = {
    "sheep": ("SHEEP.csv", soay_files.read_sheep, stand_ins.sheep),
    "soay": _SOAY,
    "soay_lambs": _SOAY,
    "soay_counts": _SOAY,
    "nao": ("nao.dat", soay_files.read_nao, stand_ins.nao),
    "swallow_broods": _SWALLOWS,
    "swallow_counts": _SWALLOWS,
    "swallow_recaptures": _SWALLOWS,
    "hoopoes": ("hoopoe.rda", birds.read_hoopoes, birds.hoopoes),
}

_RAW = {
    "cryptantha": ("dataIPMpackCryptantha.csv.gz", plants.cryptantha),
    "iceplant": ("iceplant_ex.csv", plants.iceplant),
    "orchid": ("Orchis_IPM_data.csv", plants.orchid),
    "orchid_seedlings": ("Orchis_seedlings.csv", plants.orchid_seedlings),
}
_COMPADRE = "COMPADRE_v.4.0.1.RData"
_FILES = {name: entry[0] for name, entry in (_DATASETS | _RAW).items()} | {"compadre": _COMPADRE}
_PADRINO = "padrino"  # a folder of tables


def _absent(file: str) -> str:
    return f"{file} is not in {folder()}. Run ipmbook.datasets.download() to fetch it."


def _find(file: str, source: str) -> Path | None:
    """The real file, or None if a stand-in is to be used."""
    one_of(source, ["auto", "real", "synthetic"], "source")
    path = None if source == "synthetic" else downloads.find(file)
    if path is None and source != "synthetic":
        if source == "real":
            raise DataError(f"{_absent(file)} For invented data instead, give source='synthetic'.")
        _warn(f"These are synthetic data, a stand-in: {_absent(file)}", SyntheticDataWarning)
    return path


def _load(name: str, source: str, seed: int) -> pd.DataFrame:
    file, read, invent = _DATASETS[name]
    path = _find(file, source)
    tables = invent(seed) if path is None else read(path)
    table = (tables[name] if isinstance(tables, dict) else tables).copy()
    table.attrs["source"] = "synthetic" if path is None else "real"
    return table


def sheep(source: str = "real", seed: int = 1) -> pd.DataFrame:
    """Soay ewes from 1986 to 1996, one row for each ewe and August.

    ``id``, ``year``, ``age`` (0 for a lamb), ``z`` (log kg) and the population's size ``N``; and a
    year later ``survived``, ``z_next``, ``reproduced`` (1 if she left a recruit; a ewe that died
    has a value too) and ``z_offspring`` (the log of her recruits' mean mass).

    Examples
    --------
    >>> ewes = ipm.datasets.sheep(source="synthetic")
    >>> list(ewes.columns)
    ['id', 'year', 'age', 'z', 'survived', 'z_next', 'reproduced', 'z_offspring', 'N']
    >>> survival = ipm.fit_rate("survived ~ z", ewes, family="bernoulli")
    """
    return _load("sheep", source, seed)


def soay(source: str = "real", seed: int = 1) -> pd.DataFrame:
    """Soay ewes from 1985 to 2008, one row for each ewe weighed in an August.

    ``id``, ``year``, ``age``, ``stage`` ("lamb" or "ewe"), ``mass`` (kg), its logarithm ``z`` and
    the number of females ``N``. For the year that follows: ``survived``, ``mass_next``, ``z_next``;
    for ewes not known to have died, ``reproduced``; and for mothers ``twinned`` and ``litter``,
    which count lambs of both sexes.

    Examples
    --------
    >>> ewes = ipm.datasets.soay(source="synthetic")
    >>> sorted(ewes.stage.unique()), ewes.attrs["source"]
    (['ewe', 'lamb'], 'synthetic')
    >>> growth = ipm.fit_transition("z_next ~ z + stage", ewes, name="growth")
    """
    return _load("soay", source, seed)


def soay_lambs(source: str = "real", seed: int = 1) -> pd.DataFrame:
    """The daughters born in spring to the ewes of `soay`.

    ``id``, ``weaned`` (alive in August), and then ``lamb_mass`` and its logarithm ``z_lamb``. The
    columns ``mother``, ``year``, ``age``, ``stage``, ``mass``, ``z`` and ``N`` describe the mother
    in the August before the birth.

    Examples
    --------
    >>> lambs = ipm.datasets.soay_lambs(source="synthetic")
    >>> ipm.fit_transition("z_lamb ~ z", lambs, name="lamb_size").variables
    ('z',)
    """
    return _load("soay_lambs", source, seed)


def soay_counts(source: str = "real", seed: int = 1) -> pd.DataFrame:
    """Females each August: ``year``, ``N``, ``lambs``, ``yearlings`` and ``adults``.

    Examples
    --------
    >>> counts = ipm.datasets.soay_counts(source="synthetic")
    >>> ipm.Counts({"year": counts.year, "count": counts.N})
    Counts: 24 rows, from 1985 to 2008
    """
    return _load("soay_counts", source, seed)


def nao(source: str = "real", seed: int = 1) -> pd.DataFrame:
    """The winter North Atlantic Oscillation: ``nao``, from December of ``year`` to March.

    Examples
    --------
    >>> winters = ipm.datasets.nao(source="synthetic")
    >>> list(winters.columns), winters.attrs["source"]
    (['year', 'nao'], 'synthetic')
    """
    return _load("nao", source, seed)


def swallow_counts(source: str = "real", seed: int = 1) -> pd.DataFrame:
    """Pairs of barn swallows at nine Swiss sites, 1997 to 2003: ``site``, ``year``, ``count``.

    Examples
    --------
    >>> pairs = ipm.datasets.swallow_counts(source="synthetic")
    >>> ipm.Counts(pairs, by="site")
    Counts: 63 rows, from 1997 to 2003
    """
    return _load("swallow_counts", source, seed)


def swallow_broods(source: str = "real", seed: int = 1) -> pd.DataFrame:
    """By ``site`` and ``year``: the ``pairs`` with a first brood, and all their ``fledglings``.

    Examples
    --------
    >>> broods = ipm.datasets.swallow_broods(source="synthetic")
    >>> list(broods.columns)
    ['site', 'year', 'pairs', 'fledglings']
    >>> per_pair = broods.fledglings.sum() / broods.pairs.sum()
    """
    return _load("swallow_broods", source, seed)


def swallow_recaptures(source: str = "real", seed: int = 1) -> pd.DataFrame:
    """M-arrays of females by ``site`` and ``age`` (0 or 1), for `Recaptures.from_m_array`.

    Examples
    --------
    >>> table = ipm.datasets.swallow_recaptures(source="synthetic")
    >>> list(table.columns)
    ['site', 'age', 'year', 1998, 1999, 2000, 2001, 2002, 2003, 'never']
    >>> recaptures = ipm.Recaptures.from_m_array(table)
    """
    return _load("swallow_recaptures", source, seed)


def hoopoes(source: str = "real", seed: int = 1) -> pd.DataFrame:
    """Capture histories of Swiss hoopoes, 2002 to 2017, with ``age`` at marking (0 or 1).

    Examples
    --------
    >>> birds = ipm.datasets.hoopoes(source="synthetic")
    >>> m_array = ipm.Recaptures.from_histories(birds).m_array()
    >>> m_array.columns[-3:].tolist()
    [2016, 2017, 'never']
    """
    return _load("hoopoes", source, seed)


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """A folder that lasts as long as the program."""
    return tempfile.TemporaryDirectory(prefix="ipmbook-")


def file(name: str, source: str = "real", seed: int = 1) -> Path:
    """The path of a plant census as it was published, for `read_census`; or of PADRINO's tables.

    ``"cryptantha"`` is a desert perennial from 2004 to 2009, and ``"iceplant"`` one year in the
    lives of 288 ice plants. ``"orchid"`` and ``"orchid_seedlings"`` are lady orchids from 2003 on.
    A stand-in is a temporary file with "synthetic" in its name.

    ``"padrino"`` is the folder for `read_padrino`. Its stand-in has three made-up models.

    Examples
    --------
    >>> path = ipm.datasets.file("iceplant", source="synthetic")
    >>> list(ipm.read_census(path).columns)
    ['id', 'survival', 'size', 'flower_n', 'log_size', 'repro', 'size_next', 'flower_n_next',
     'log_size_next', 'repro_next']
    """
    if one_of(name, [*_RAW, _PADRINO], "A census file") == _PADRINO:
        return _find(_PADRINO, source) or bundled("synthetic_padrino")
    real, invent = _RAW[name]
    if (path := _find(real, source)) is None:
        path = Path(_scratch().name, f"synthetic_{name}_{seed}.csv")
        path.write_text(invent(seed), encoding="utf-8", newline="")
    return path


def compadre(source: str = "real", seed: int = 1) -> MatrixDatabase:
    """Version 4.0.1 of the COMPADRE Plant Matrix Database.

    Unlike the other loaders, it gives its stand-in only if `source` asks for one. That has 150
    made-up species, and its ``version`` says so.

    Examples
    --------
    >>> plants = ipm.datasets.compadre(source="synthetic")
    >>> plants.metadata.SpeciesAccepted.nunique(), plants.version
    (150, {'Version': 'synthetic'})
    """
    path = _find(_COMPADRE, source)
    return matrices.compadre(seed) if path is None else read_compadre(path)


def published(name: str) -> pd.DataFrame:
    """Figures printed in a source paper.

    ==================  ==================================================================
    ``"fung"``          Tables 3 and 4 of Fung et al. (2022): posterior means, 95% limits
    ``"roe_deer"``      Table 1 of Plard et al. (2015), as printed
    ``"rolph_aic"``     Tables 4.1 to 4.3 of Rolph (2021)
    ``"rolph_pls"``     Tables 3.1 to 3.3 of Rolph (2021)
    ``"rolph_lives"``   Table 4.4 of Rolph (2021)
    ==================  ==================================================================

    Examples
    --------
    >>> ipm.datasets.published("roe_deer")[["model", "R0", "generation_time"]].head(3)
       model     R0  generation_time
    0      1  2.289            2.974
    1      2  1.738            4.270
    2      3  2.023            4.071
    """
    tables = {path.stem: path for path in sorted(bundled("published").glob("*.csv"))}
    return pd.read_csv(tables[one_of(name, tables, "A published table")])


def sources() -> pd.DataFrame:
    """Each real file's address, checksum, credit, and the licence of the repository it is in.

    Examples
    --------
    >>> files = ipm.datasets.sources()
    >>> list(files.columns), "SHEEP.csv" in files.index
    (['url', 'sha256', 'credit', 'licence'], True)
    """
    return pd.DataFrame.from_dict(downloads.registry(), "index").rename_axis("file")


def stand_in_parameters() -> pd.DataFrame:
    """The coefficients from which the synthetic sheep are simulated.

    Examples
    --------
    >>> ipm.datasets.stand_in_parameters().head(3)
               survival  growth  breeding  twinning  weaning  lamb_size
    intercept      -6.6   1.420      -2.5     -17.5     -4.0       0.60
    z               2.9   0.555       1.5       5.0      1.9       0.63
    lamb           -0.6   0.000      -1.3      -3.0     -1.0       0.00
    """
    return stand_ins.PARAMETERS.copy()


class _Source(str):
    """ "real" or "synthetic", which shows itself in a notebook as a notice."""

    files: list[str]

    def _repr_html_(self) -> str:
        if self == "real":
            kind, title = "tip", "This page ran on the real data"
            text = "; ".join(f"{f}: {downloads.credit(f)}" for f in self.files) + "."
        else:
            kind, title = "warning", "This page ran on synthetic data"
            text = (
                f"It did not have {' and '.join(self.files)}. The results show the method, and say "
                "nothing about real populations or agreement with a paper's data."
            )
        return (
            f'<div class="admonition {kind}"><p class="admonition-title"><b>{title}</b></p>'
            f"<p>{html.escape(text)}</p></div>"
        )


def available(*names: str) -> str:
    """``"real"`` if the files of all these datasets are present, and otherwise ``"synthetic"``.

    Give it to each loader as `source`, so that real and synthetic tables are never mixed. In a
    notebook it shows as a notice of which it is. Its ``files`` are those to give to `download`.

    Examples
    --------
    >>> source = ipm.datasets.available("sheep", "nao")
    >>> source.files
    ['SHEEP.csv', 'nao.dat']
    >>> source in ("real", "synthetic")
    True
    """
    known = _FILES | {_PADRINO: _PADRINO}
    files = [known[one_of(name, known, "A dataset")] for name in names or _FILES]
    source = _Source("real" if all(map(downloads.find, files)) else "synthetic")
    source.files = list(dict.fromkeys(files))
    return source
