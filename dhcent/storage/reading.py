"""A stream whose failures cannot be mistaken for damage in the file, or for its end."""

from __future__ import annotations

import errno
import io
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import IO, Any

from dhcent.storage.traffic import add_traffic


class CheckedReader(io.RawIOBase):
    """Decoders take an OSError for a corrupt file, so ``guard`` turns it into a StorageError.

    Some clients take a dropped connection for the end of the file, so ``size`` is enforced.
    """

    def __init__(
        self,
        stream: IO[bytes],
        size: int | None,
        guard: Callable[[], AbstractContextManager[None]],
        *,
        is_remote: bool = False,
    ) -> None:
        """``is_remote`` counts its bytes as traffic."""
        self._is_remote = is_remote
        self._stream, self._size, self._guard = stream, size, guard
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            with self._guard():
                offset += self._stream.seek(0, os.SEEK_END) if self._size is None else self._size
        elif whence == os.SEEK_CUR:
            offset += self._position
        if not 0 <= offset < 2**62:  # a damaged file's doing, which its decoder should report
            raise OSError(errno.EINVAL, "an offset lies outside the file")
        self._position = offset
        return offset

    def read(self, size: int | None = -1) -> bytes:
        count = -1 if size is None or size < 0 else size
        if self._size is not None:
            left = max(0, self._size - self._position)
            count = left if count < 0 else min(count, left)
        if not count:
            return b""
        with self._guard():
            if self._stream.tell() != self._position:
                self._stream.seek(self._position)
            data = self._stream.read(count)
            while self._size is not None and len(data) < count:
                if not (more := self._stream.read(count - len(data))):
                    ended = self._position + len(data)
                    raise ConnectionError(f"it ended after {ended:,} of {self._size:,} bytes")
                data += more
        self._position += len(data)
        if self._is_remote:
            add_traffic(read=len(data))
        return data

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def close(self) -> None:
        super().close()
        with self._guard():
            self._stream.close()
