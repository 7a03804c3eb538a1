"""A folder of results, in which kiest replaces and deletes only what it wrote itself."""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

# This file lists the results in its folder, each with the SHA-256 of its content.
_RECORD = ".kiest-results.json"


class ResultFolder:
    """A place for the files of one analysis, which are written all together or not at all.

    Make it before the analysis: it then refuses at once whatever would stop the writing.

    Parameters
    ----------
    path : path
        The folder, which need not exist yet.
    names : iterable of str
        The files that will be written.
    overwrite : bool
        Whether to replace earlier results. A file counts as one only if kiest wrote it, and nobody
        has changed it since. Earlier results that get no successor are deleted.
    inputs : iterable of paths
        The files that the analysis reads. They are never replaced or deleted.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        names: Iterable[str],
        *,
        overwrite: bool = False,
        inputs: Iterable[str | PathLike[str]] = (),
    ) -> None:
        self.path = Path(path).expanduser()
        self.overwrite = overwrite
        self.inputs = {Path(each).expanduser().resolve() for each in inputs}
        folder = next(each for each in (self.path, *self.path.absolute().parents) if each.exists())
        if not folder.is_dir():
            raise ValueError(f"The results need a folder, but {folder} is a file.")
        if not os.access(folder, os.W_OK):
            raise ValueError(f"The folder {folder} cannot be written to. Choose another.")
        self._files_to_remove(names)

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield an empty folder to write in. Its files then take the place of earlier results."""
        # On Windows, files from a folder made by tempfile would keep its private permissions.
        work = self.path / f".draft-{secrets.token_hex(4)}"
        draft = work / "new"
        backup = work / "earlier"
        draft.mkdir(parents=True)
        backup.mkdir()
        moves_to_undo: list[tuple[Path, Path]] = []
        try:
            yield draft
            digests = {path.name: _digest(path) for path in sorted(draft.iterdir())}
            (draft / _RECORD).write_text(json.dumps(digests, indent=1), "utf-8")
            moves = [(self.path / name, backup / name) for name in self._files_to_remove(digests)]
            moves += [(draft / name, self.path / name) for name in (*digests, _RECORD)]
            for origin, destination in moves:
                _move(origin, destination)
                moves_to_undo.append((origin, destination))
            moves_to_undo.clear()
        finally:
            for origin, destination in reversed(moves_to_undo):
                os.rename(destination, origin)
            shutil.rmtree(work, ignore_errors=True)

    def _files_to_remove(self, names: Iterable[str]) -> list[str]:
        """Return the earlier results, or refuse if they or ``names`` may not be replaced."""
        earlier = self._earlier_results()
        for name in dict.fromkeys([*names, *earlier]):
            path = self.path / name
            if path.resolve() in self.inputs:
                raise ValueError(f"The results would replace {path}, an input. Use another folder.")
            if name not in earlier and os.path.lexists(path):
                raise ValueError(
                    f"The results would replace {path}, which kiest did not write, or which has "
                    "been changed since. Move it, or use another folder."
                )
        if earlier and not self.overwrite:
            raise ValueError(
                f"{self.path} already holds {earlier[0]}: set overwrite=True, or write elsewhere."
            )
        return earlier

    def _earlier_results(self) -> list[str]:
        """Return the files that are still as kiest wrote them."""
        try:
            digests = dict(json.loads((self.path / _RECORD).read_bytes()))
        except (OSError, ValueError, TypeError):
            return []
        present = [path for path in self.path.iterdir() if path.name in digests and path.is_file()]
        return sorted(path.name for path in present if _digest(path) == digests[path.name])


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _move(source: Path, target: Path) -> None:
    try:
        os.replace(source, target)
    except OSError as error:
        raise OSError(
            f"{source.name} cannot be replaced ({error.strerror or error}). Is it open in another "
            "program? The earlier results were left as they were."
        ) from error
