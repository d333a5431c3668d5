"""Gets the authors' files, from their repository or a copy of it, and checks each one's SHA-256."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import urlsplit

from backtest.core.files import expanded
from backtest.errors import BacktestError, InputError

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # in Jupyter, about a progress bar that is not used
    import pooch

COMMIT = "24ff3317e8de886d13cc82b323f6e33a83ff06bb"
REPOSITORY = "https://github.com/ooelrich/oscbvar"
ADDRESS = f"https://raw.githubusercontent.com/ooelrich/oscbvar/{COMMIT}"
TIMEOUT_SECONDS = 30
SHA256 = {
    "data/atomdat_1.Rdata": "404cf81c664f9da2b97be802036db86325e18f2757fdff3336d8b37b397aadfe",
    "data/atomdat_2.Rdata": "75900ded928e811a721580d754b8ce8bff274d53d46db874edfbf13eedbd6be5",
    "data/atomdat_3.Rdata": "9ae34708cf90aa2dc63be928af8004d1fdc00fe1caa0e362578b6a38026f2c92",
    "data/macrodata.RData": "dabbdaf6d99e5241821617db7db7f0dd6897a76e8e48697f2b3a67f8c1a03c73",
    "data-raw/pooling_vars.Rdata": "8cc723272c165104027a3c055c0913d3e3287a7b326e61530b72e63c52699ab8",
    "data-raw/bikes_bart.RData": "8294814b7565670ff60fb55eb2ebe80df437392a90c390dc6803b4032e6daa64",
    "data-raw/bikes_reg.RData": "66a5dbbee14af65ec00a58a2468517597dcbf4c863214f758106008b12c39d2a",
    "data-raw/bikes_sv.RData": "01436812578d26c09add2a2e2aaf4578e46b7b049f6e7dd8a3fece3135eb32a8",
    "data-raw/bikesharing/day.csv": "a6bcf826782d3c0fbfdcbeead17cd0884185a0dafe8ff10cd48a874ee7ba18be",
}
_COPY = f"a copy of {REPOSITORY} at commit {COMMIT[:12]}"


def obtain(names: Iterable[str], source: str | os.PathLike[str] | None, scratch: Path) -> Path:
    """A folder that holds these files, checked, at their own paths: `source` itself, or `scratch` after a download."""
    where = ADDRESS if source is None else os.fspath(source)
    if "://" in where:
        for name in names:
            _download(_web_address(where), name, scratch)
        return scratch
    root = expanded(where)
    for name in names:
        _check(root / name, SHA256[name])
    return root


def _web_address(given: str) -> str:
    try:
        parts = urlsplit(given)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return given.rstrip("/")
    except ValueError:
        pass
    raise InputError(f'--from is "{given}", which is neither a folder nor an http:// or https:// address.')


def _download(address: str, name: str, scratch: Path) -> None:
    url = f"{address}/{name}"
    log = pooch.get_logger()
    was_disabled = log.disabled
    log.disabled = True  # it would name the scratch folder
    try:
        downloader = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)
        pooch.retrieve(url, f"sha256:{SHA256[name]}", fname=name, path=scratch, downloader=downloader)
    except OSError as error:  # the errors of `requests` are among these
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"the server answered {status}" if status else f"no connection ({type(error).__name__})"
        raise BacktestError(
            f"{url} could not be downloaded: {cause}. Try again, or name {_COPY} with --from FOLDER or --from URL."
        ) from None
    except ValueError:
        raise _altered(url) from None
    finally:
        log.disabled = was_disabled


def _check(file: Path, expected: str) -> None:
    try:
        if not file.is_file():
            raise InputError(f"{file} is missing. --from should name the top folder of {_COPY}.")
        if pooch.file_hash(str(file)) != expected:
            raise _altered(str(file))
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}. Check its permissions.") from None


def _altered(place: str) -> InputError:
    return InputError(
        f"{place} fails its SHA-256 checksum: it is damaged, or another version. Nothing was written. "
        f"Name {_COPY} with --from."
    )
