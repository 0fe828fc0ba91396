"""Which of the given files a store has read already."""

from __future__ import annotations

import re
from collections.abc import Sequence

from dhcent.errors import InputError
from dhcent.ingest.ledger import ReadFile
from dhcent.readers.contract import InputPlan, RunTasks
from dhcent.readers.files.input_file import COMPRESSED_NAME, InputFile
from dhcent.readers.files.lakes import live_files
from dhcent.readers.files.marks import Mark, marks_of
from dhcent.readers.tables.names import FILE, simplified
from dhcent.storage.location import Location
from dhcent.store.files import JsonObject
from dhcent.text.plain import plural, quoted

_OPERATOR = re.compile(r"[<>=!]|\s(?:not\s+)?in\b")
_TELLING_BYTES = 256  # a shorter file may be how another starts by chance


class Screening:
    """Passes on the files that are new, and refuses one that has changed."""

    def __init__(
        self, ledger: Sequence[ReadFile], facts: JsonObject, store: Location, run: RunTasks
    ) -> None:
        self._ledger, self._store, self._run = {file.path: file for file in ledger}, store, run
        detected, edge = facts["source"]["detected"], facts["reading"]["edge_columns"] or ()
        columns = [*edge, *facts["kept_columns"], facts["time_column"]]
        columns += map(detected.get, ("node_column", "weight_column"))
        columns += (_OPERATOR.split(text)[0] for text in facts["source"].get("where", ()))
        self._read_keys = {simplified(name) for name in columns if name}
        self._is_by_file = not edge or FILE in edge
        self._marks: dict[str, Mark] = {}
        self.skipped: list[InputFile] = []
        self._copies: list[tuple[InputFile, str]] = []
        self._rewritten: list[InputFile] = []

    @property
    def names(self) -> dict[str, str]:
        return {path: file.name for path, file in self._ledger.items()}

    @property
    def warnings(self) -> list[str]:
        found = [
            f"{file} was not read again. It has been written anew since it was ingested, with the "
            "same size, start and statistics. If a value in it was corrected, ingest all the "
            "input again, with --overwrite."
            for file in self._rewritten[:1]
        ]
        for file, twin in self._copies[:1]:
            others = len(self._copies) - 1
            more = f" So it is for {plural(others, 'other file')}." * bool(others)
            by = ", by its size, start and statistics," * self._marks[file.path].is_in_part
            found.append(
                f"{file} was not read: it is{by} a copy of {quoted(twin)}, whose rows count "
                f"once.{more}"
            )
        return found

    def unread(self, files: Sequence[InputFile]) -> list[InputFile]:
        self._require_live(files)
        recorded = self._ledger.values()
        by_place = {place: each for each in recorded for place in _places(each)}
        known = [
            self._ledger.get(file.path)
            or next(filter(None, map(by_place.get, _places(ReadFile.of(file)))), None)
            for file in files
        ]
        earlier = [each.mark for each in recorded]
        marks = marks_of(files, self._run, [each and each.mark for each in known], earlier)
        seen = {self._identity(each): each.path for each in recorded}
        by_content, new = {each.mark.content: each for each in recorded}, []
        for file, mark, before in zip(files, marks, known, strict=True):
            self._marks[file.path] = mark
            identity = self._identity(ReadFile.of(file, "", mark))
            if before is not None and before.mark.content != mark.content:
                raise self._changed(file)
            if before is None and identity not in seen:
                self._require_own_rows(file, by_content.get(mark.starts_with or ""))
                new.append(file)
                seen |= {identity: file.path} if mark.size else {}
                continue
            self._copies += [(file, seen[identity])] if before is None else []
            if before is not None and mark.is_in_part and mark.version != before.mark.version:
                self._rewritten.append(file)
            self.skipped.append(file)
        return new

    def marks_for(self, plan: InputPlan) -> list[Mark]:
        """Reading may find files within those that were listed."""
        inner = [file for file, _ in plan.files if file.path not in self._marks]
        self._marks |= zip((file.path for file in inner), marks_of(inner, self._run), strict=True)
        return [self._marks[file.path] for file, _ in plan.files]

    def ledger_with(self, read: Sequence[ReadFile]) -> list[ReadFile]:
        """Copies are recorded too, so that the next append need not read them."""
        files = dict(self._ledger)
        contents = {file.mark.content for file in (*files.values(), *read)}
        for file in self.skipped:
            name = files[file.path].name if file.path in files else file.path
            if (mark := self._marks[file.path]).content in contents:
                files[file.path] = ReadFile.of(file, name, mark)
        return list((files | {file.path: file for file in read}).values())

    def _identity(self, file: ReadFile) -> tuple[object, ...]:
        """The same bytes are other rows in another partition that is read, or in a table's file."""
        keys = sorted(
            (key, value or "")
            for key, value in file.partitions.items()
            if self._is_by_file or simplified(key) in self._read_keys
        )
        return file.mark.content, file.table and _name(file.path), *keys

    def _require_live(self, files: Sequence[InputFile]) -> None:
        """A table that rewrites a file gives its rows a new name, and they would count twice."""
        for table in {file.table.id: file.table for file in files if file.table}.values():
            live = {_name(file.path): file for file in live_files(table)}
            recorded = [each for each in self._ledger.values() if each.table == table.id]
            if not (stale := [each for each in recorded if _name(each.path) not in live]):
                now = [live[_name(each.path)] for each in recorded]
                marks = marks_of(now, self._run, [each.mark for each in recorded])
                pairs = zip(recorded, marks, strict=True)
                stale = [each for each, mark in pairs if mark.content != each.mark.content]
            if stale:
                raise InputError(
                    f"{quoted(stale[0].path)} is in {self._store}, but the {table.kind} table "
                    "has since deleted or rewritten its rows. Ingest the table again, with "
                    "--overwrite."
                )

    def _require_own_rows(self, file: InputFile, start: ReadFile | None) -> None:
        if start and (start.mark.size >= _TELLING_BYTES or _name(start.path) == file.name):
            raise InputError(
                f"{file} starts with all of {quoted(start.path)}, whose rows are in {self._store} "
                "already. Append only the rows that follow, or ingest it alone, with --overwrite."
            )

    def _changed(self, file: InputFile) -> InputError:
        return InputError(
            f"{file} has changed since it was ingested into {self._store}, and its earlier rows "
            "cannot be taken out. If it now holds only new rows, give it a new name. Otherwise "
            "ingest all the input again, with --overwrite."
        )


def _places(file: ReadFile) -> list[str]:
    """Equal for one file, whether it is reached through a link or has been compressed."""
    return [COMPRESSED_NAME.sub("", path) for path in (file.path, file.real_path)]


def _name(path: str) -> str:
    return COMPRESSED_NAME.sub("", path.rpartition("/")[2])
