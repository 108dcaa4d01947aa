"""Notices when the site file or one of its plans has changed, and reads it again."""

import logging
from pathlib import Path

from surefix._base import InputError
from surefix._geometry import Site

log = logging.getLogger(__name__)

FileIdentity = tuple[int, ...] | None


def file_identity(path: Path) -> FileIdentity:
    """Return a value that changes whenever the file is written or replaced, or None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class SiteWatch:
    """Keeps the last valid version of the site file at `path` in `site`. Without a path, `site` is None.

    Raises InputError if the file cannot be used at the start.
    """

    def __init__(self, path: Path | None) -> None:
        self.refused = 0
        self.site: Site | None = None
        self._path = path
        self._files = [path] if path else []
        self._read_as = self._identities()
        self._seen_as = self._read_as
        if path:
            self._read(path)

    def reload(self) -> bool:
        """Read the file again if it has changed, and return whether `site` is now a new one.

        A changed file is read only when it has stayed the same between two calls. An editor may empty the file before
        it writes it. An empty site file is valid, and loading it would make every device leave its room.
        """
        seen_before = self._seen_as
        self._seen_as = self._identities()
        if self._path is None or self._seen_as == self._read_as or self._seen_as != seen_before:
            return False
        self._read_as = self._seen_as
        try:
            self._read(self._path)
        except InputError as error:
            self.refused += 1
            log.error("The changed site file is refused, and the old one stays in use. %s", error)
            return False
        log.info("Loaded %s again", self._path)
        return True

    def _read(self, path: Path) -> None:
        """Load the site file, and watch it and its plan images from now on."""
        self.site = Site(path)
        self._files = [path, *(path.parent / plan.image.replace("\\", "/") for plan in self.site.plans)]
        # The site file's identity is the one taken before it was read, so that an edit during the read is not missed.
        self._read_as = [self._read_as[0], *self._identities()[1:]]

    def _identities(self) -> list[FileIdentity]:
        return [file_identity(file) for file in self._files]
