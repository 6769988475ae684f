"""Fetching files, and unpacking zip archives. An interrupted transfer goes on from where it stopped."""

import shutil
import time
import zipfile
import zlib
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path

import requests

from dgtp_launch.data.cache import make_private_folder
from dgtp_launch.data.room import require_disk
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.progress import Progress

_CHUNK_BYTES = 1 << 16
_TIMEOUT_SECONDS = (15, 60)
# Before the next try, by the number of tries in a row that brought nothing. After the last, there is none.
_PAUSE_SECONDS = (1.0, 3.0, 10.0)
_PASSING_REFUSALS = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


class DownloadError(Exception):
    """The caller adds what else the user can do."""


def fetch_file(url: str, target: Path, is_sound: Callable[[Path, str], bool], progress: Progress) -> None:
    """For a small file with no checksum. `is_sound` gets what has arrived, and the file's name."""
    arriving = target.parent.with_name(f".{target.name}.partial")
    _download(url, arriving, progress)
    if not is_sound(arriving, target.name):
        arriving.unlink()
        raise DownloadError(f"{url} sent something other than that file. Run the same command again.")
    shutil.move(arriving, make_private_folder(target.parent) / target.name)


def fetch_archive(url: str, inner_folder: str, target: Path, progress: Progress) -> None:
    """Put what the archive has under `inner_folder` into `target`. Files that are there stay as they are."""
    archive = target.with_name(f".{target.name}.zip.partial")
    resumed = archive.exists()
    _download(url, archive, progress, is_unpacked=True)
    try:
        _unpack(archive, inner_folder, target, progress)
    except (zipfile.BadZipFile, zlib.error, EOFError):
        archive.unlink()
        if not resumed:
            raise DownloadError(
                f"{url} did not send a whole zip archive. Run the same command again."
            ) from None
        progress.note("The earlier part of the download was damaged, so it starts again.")
        return fetch_archive(url, inner_folder, target, progress)
    archive.unlink()


def _download(url: str, archive: Path, progress: Progress, is_unpacked: bool = False) -> None:
    archive.touch(mode=0o600)
    fruitless, most = 0, archive.stat().st_size
    while True:
        try:
            return _transfer(url, archive, progress, is_unpacked)
        except requests.RequestException as error:
            size = archive.stat().st_size
            fruitless, most = (0, size) if size > most else (fruitless + 1, most)
            if fruitless < len(_PAUSE_SECONDS) and _may_pass(error):
                with progress.bar(f"Waiting to try again: {_reason(error)}"):
                    time.sleep(_PAUSE_SECONDS[fruitless])
                continue
            if size == 0:
                archive.unlink()
            raise DownloadError(
                f"Cannot download {url}: {_reason(error)}. Check the network or the proxy and run the same "
                "command again; what has arrived is kept."
            ) from None


def _may_pass(error: requests.RequestException) -> bool:
    """Waiting mends neither a malformed address nor a missing file."""
    if isinstance(error, requests.HTTPError) and error.response is not None:
        status = error.response.status_code
        return status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _PASSING_REFUSALS
    return not isinstance(error, ValueError)


def _reason(error: requests.RequestException) -> str:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code} {error.response.reason}"
    cause: BaseException = error
    while cause.__context__:
        cause = cause.__context__
    return str(getattr(cause, "strerror", None) or cause)


def _transfer(url: str, archive: Path, progress: Progress, is_unpacked: bool) -> None:
    done = archive.stat().st_size
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={done}-"} if done else {})
    with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as response:
        if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # All of it is here. Unpacking checks that.
        response.raise_for_status()
        if response.status_code != HTTPStatus.PARTIAL_CONTENT:
            done = 0
        length = response.headers.get("Content-Length", "")
        total = done + int(length) if length.isdecimal() else None
        # What is unpacked lies beside the archive for a while, and is at least as large.
        work = f"Downloading {'and unpacking ' * is_unpacked}{url}"
        require_disk((1 + is_unpacked) * (total or done) - done, archive.parent, work)
        label = f"Downloading {url.rpartition('/')[2]}"
        with archive.open("ab" if done else "wb") as file, progress.bar(label, total) as bar:
            for chunk in response.iter_content(_CHUNK_BYTES):
                done += file.write(chunk)
                bar.update(done, format_size(done))
    if total and done < total:
        raise requests.ConnectionError("the connection closed early")


def _unpack(archive: Path, inner_folder: str, target: Path, progress: Progress) -> None:
    """Each file appears in `target` whole, after its checksum has matched."""
    scratch = target.with_name(f".{target.name}.unpacking")
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        with zipfile.ZipFile(archive) as content:
            members = content.infolist()
            require_disk(
                sum(member.file_size for member in members), archive.parent, "Unpacking the download"
            )
            make_private_folder(scratch)
            with progress.bar(f"Unpacking {target.name}", len(members)) as bar:
                for done, member in enumerate(members, start=1):
                    content.extract(member, scratch)
                    bar.update(done)
        make_private_folder(target)
        for path in sorted((scratch / inner_folder).rglob("*")):
            place = target / path.relative_to(scratch / inner_folder)
            if path.is_dir():
                make_private_folder(place)
            elif not place.exists():
                path.chmod(0o600)
                shutil.move(path, place)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
