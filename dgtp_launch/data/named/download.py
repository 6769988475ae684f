"""Fetching and unpacking a zip archive. An interrupted transfer goes on from where it stopped."""

import shutil
import zipfile
import zlib
from http import HTTPStatus
from pathlib import Path

import requests

from dgtp_launch.data.cache import make_private_folder
from dgtp_launch.data.room import require_disk
from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.progress import Progress

_CHUNK_BYTES = 1 << 16
_TIMEOUT_SECONDS = (15, 60)
_MAX_FRUITLESS_TRIES = 3


def fetch_archive(url: str, inner_folder: str, target: Path, progress: Progress) -> None:
    """Put what the archive has under `inner_folder` into `target`. Files that are there stay as they are."""
    archive = target.with_name(f".{target.name}.zip.partial")
    resumed = archive.exists()
    _download(url, archive, progress)
    try:
        _unpack(archive, inner_folder, target, progress)
    except (zipfile.BadZipFile, zlib.error, EOFError):
        archive.unlink()
        if not resumed:
            raise RunError(f"{url} did not send a whole zip archive. Run the same command again.") from None
        progress.note("The earlier part of the download was damaged, so it starts again.")
        return fetch_archive(url, inner_folder, target, progress)
    archive.unlink()


def _download(url: str, archive: Path, progress: Progress) -> None:
    archive.touch(mode=0o600)
    fruitless, most = 0, archive.stat().st_size
    while True:
        try:
            return _transfer(url, archive, progress)
        except requests.RequestException as error:
            size = archive.stat().st_size
            fruitless, most = (0, size) if size > most else (fruitless + 1, most)
            if fruitless < _MAX_FRUITLESS_TRIES:
                continue
            if size == 0:
                archive.unlink()
            raise RunError(
                f"Cannot download {url}: {_reason(error)}. Check the network or the proxy and run the same "
                "command again; what has arrived is kept. Without a network, copy the data set's folder "
                f"from another machine into {archive.parent}."
            ) from None


def _reason(error: requests.RequestException) -> str:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code} {error.response.reason}"
    cause: BaseException = error
    while cause.__context__:
        cause = cause.__context__
    return str(getattr(cause, "strerror", None) or cause)


def _transfer(url: str, archive: Path, progress: Progress) -> None:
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
        require_disk((total or done) - done, archive.parent, f"Downloading {url}")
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
