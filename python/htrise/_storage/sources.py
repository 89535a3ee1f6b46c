"""Bytes that are not in a local file: behind an fsspec URL, or a file object. Errors never show a URL's secrets."""

import errno
import io
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar
from urllib.parse import unquote

from htrise._storage.records import MAGIC
from htrise._threads import Locked

_URL = re.compile(r"(?:[a-z][a-z0-9+._-]*::)*[a-z][a-z0-9+._-]+://", re.IGNORECASE)
_SECONDS_OF_SILENCE = 30  # from an HTTP server, after which a read fails
_Result = TypeVar("_Result")


def is_url(path: object) -> bool:
    return isinstance(path, str) and _URL.match(path) is not None


def is_file_object(path: object) -> bool:
    return hasattr(path, "read") and hasattr(path, "seek")


def is_fsspec_file(path: object) -> bool:
    return hasattr(path, "fs") and hasattr(path, "full_name")


def check_not_url(path: str) -> None:
    """For a local name that may be a URL as a `Path`, as bytes or after a space. The system's error shows it whole."""
    scheme, mark, _ = path.partition(":/")
    if mark and not os.path.isdir(f"{scheme}:"):
        advice = "there is no such folder; give a URL as a string, with nothing before it"
        raise FileNotFoundError(errno.ENOENT, advice, f"{scheme}:/...")


def unescaped(url: str) -> str:
    """fsspec takes the path of a file URL literally, but `Path.as_uri` writes a space as %20."""
    return re.sub(r"(?:^|::)file://.*", lambda link: unquote(link[0], errors="surrogateescape"), url)


def without_secrets(url: str) -> str:
    """Without the user, the password and the query, in which a signed URL has its key."""
    if not is_url(url):
        return url
    # A password may hold "/", "?" and "@", and a query "@": with both marks, nothing between them is safe to show.
    links = []
    for link in re.split(r"::(?=[a-z][a-z0-9+._-]*(?:::|://))", url, flags=re.IGNORECASE):
        scheme, mark, rest = link.partition("://")
        query = re.search("[?#]|$", rest)
        assert query is not None
        hidden = 0 if link.startswith("file:///") else rest.rfind("@") + 1
        shown = rest[hidden : query.start()]
        if shown and "/" in rest[:hidden]:  # the "@" may be a part of the path, and what follows it no host
            shown = f"...@{shown}"
        links.append(scheme + mark + (shown or "..." * bool(rest)))
        if query.group():
            break
    return "::".join(links)


class Source(ABC):
    name: str  # for messages
    concurrency = 1  # how many reads may run at once
    _has_secrets = False

    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def read(self, offset: int, size: int) -> bytes:
        """The caller checks how many bytes came."""

    def _attempt(self, action: Callable[[], _Result]) -> _Result:
        """Each library fails in its own way. This raises OSError, or ImportError for a missing package."""
        try:
            return action()
        except (ImportError, MemoryError):
            raise
        except Exception as error:
            failure = self._failure(error)
            if not self._has_secrets:
                raise failure from error
        raise failure  # out here it does not carry the library's error, whose text may have the whole URL

    def _failure(self, error: BaseException) -> OSError:
        cause = error.__cause__ if isinstance(error, FileNotFoundError) else None
        if cause is not None and (
            isinstance(cause, OSError) or _is_timeout(cause) or "aiohttp" in type(cause).__module__
        ):
            error = cause  # fsspec calls every failed HTTP request a missing file
        status = getattr(error, "status", None)
        if isinstance(error, FileNotFoundError) or status == 404:
            return FileNotFoundError(errno.ENOENT, "there is no such file; check the address", self.name)
        if isinstance(error, PermissionError) or status in (401, 403):
            return PermissionError(errno.EACCES, "access is refused; check the credentials", self.name)
        if _is_timeout(error):
            return TimeoutError(errno.ETIMEDOUT, "the server did not answer in time; try again", self.name)
        if status == 416:
            return OSError(errno.EIO, "the file has become shorter since it was opened; open it again", self.name)
        told = type(error).__name__ + ("" if self._has_secrets or not str(error) else f": {error}")
        told = f"the server answered with status {status}" if isinstance(status, int) else told
        return OSError(errno.EIO, f"it cannot be read ({told}); check the address, or try again", self.name)


def _is_timeout(error: object) -> bool:
    """Before Python 3.11, asyncio has a TimeoutError of its own."""
    return any(kind.__name__ == "TimeoutError" for kind in type(error).__mro__)


class Url(Source):
    concurrency = 16

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        self._url, self._options, self.name = url, dict(options), without_secrets(url)
        self._has_secrets = self.name != url
        self._opened: tuple[int, Any, str] | None = None  # the process, its file system, and the path in that

    def __reduce__(self) -> tuple[Any, ...]:
        return Url, (self._url, self._options)

    def size(self) -> int:
        system, path = self._attempt(self._system)
        system.invalidate_cache(path)  # a listing may be older than the file
        facts = self._attempt(lambda: system.info(path))
        if facts.get("type") == "directory":
            raise IsADirectoryError(errno.EISDIR, "this is a folder; name a file in it", self.name)
        if facts.get("size") is None:
            raise OSError(errno.EIO, "the server does not tell its size; download it first", self.name)
        return int(facts["size"])

    def read(self, offset: int, size: int) -> bytes:
        data = self._range(offset, size)
        # A payload may begin as a file does, but no file does so at its second byte.
        if offset and len(data) == size and data.startswith(MAGIC) and self._range(1, len(MAGIC)) == MAGIC:
            raise OSError(errno.EIO, "the server answers every range with its first bytes; download it", self.name)
        return data

    def _range(self, offset: int, size: int) -> bytes:
        system, path = self._attempt(self._system)
        return self._attempt(lambda: bytes(system.cat_file(path, start=offset, end=offset + size)))

    def _system(self) -> tuple[Any, str]:
        """A forked child needs connections of its own."""
        if self._opened is None or self._opened[0] != os.getpid():
            options = self._options
            try:
                import fsspec

                if self._url.lower().startswith(("http://", "https://")) and "::" not in self._url:
                    import aiohttp

                    # aiohttp's own limit is five minutes for a whole request, however large.
                    timeout = aiohttp.ClientTimeout(sock_connect=_SECONDS_OF_SILENCE, sock_read=_SECONDS_OF_SILENCE)
                    options = options | {"client_kwargs": {"timeout": timeout, **options.get("client_kwargs", {})}}
                system, path = fsspec.core.url_to_fs(unescaped(self._url), **options)
            except ImportError as error:
                raise ImportError(
                    f"reading {self.name} needs another package ({error}); "
                    "pip install 'fsspec[http]' serves HTTP, and s3fs or gcsfs the object stores"
                ) from None
            self._opened = os.getpid(), system, path
        return self._opened[1:]


class FsspecFile(Url):
    """What `fsspec.open` returns: a file system and a path, with nothing open yet."""

    def __init__(self, file: Any) -> None:
        super().__init__(file.full_name, {})
        if getattr(file, "compression", None):
            raise ValueError(f"{self.name} is compressed with {file.compression}; pass fsspec.open(...).open() instead")
        self._file, self._has_secrets = file, True  # a file system that wraps another may have more than its name shows

    def __reduce__(self) -> tuple[Any, ...]:
        return FsspecFile, (self._file,)

    def _system(self) -> tuple[Any, str]:
        return self._file.fs, self._file.path


class FileObject(Source, Locked):
    """It stays its owner's, who closes it."""

    def __init__(self, file: Any) -> None:
        Locked.__init__(self)
        if isinstance(file, io.TextIOBase):
            raise TypeError('this file is open for text; open it with mode "rb"')
        if hasattr(file, "seekable") and not file.seekable():
            raise ValueError("this file object cannot seek; save its content to a file, or read it into io.BytesIO")
        names = [name for key in ("full_name", "name") if isinstance(name := getattr(file, key, None), str)]
        self._file, self.name = file, without_secrets(names[0]) if names else "the file object"
        self._has_secrets = bool(names) and self.name != names[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return FileObject, (self._file,)

    def size(self) -> int:
        with self.lock:
            self._attempt(lambda: self._file.seek(0, os.SEEK_END))
            return int(self._file.tell())

    def read(self, offset: int, size: int) -> bytes:
        with self.lock:
            self._attempt(lambda: self._file.seek(offset))
            parts = []
            while size > 0 and (part := self._attempt(partial(self._file.read, size))):
                parts.append(part)
                size -= len(part)
            return b"".join(parts)
