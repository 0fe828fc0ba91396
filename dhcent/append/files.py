"""Which of the given files a store has read already."""

from __future__ import annotations

import re
from collections.abc import Sequence

from dhcent.errors import InputError
from dhcent.ingest.ledger import ReadFile
from dhcent.readers.contract import InputPlan, RunTasks
from dhcent.readers.files.input_file import COMPRESSED_NAME, InputFile
from dhcent.readers.files.marks import Mark, marks_of, unpacked_content
from dhcent.readers.tables.names import simplified
from dhcent.storage.location import Location
from dhcent.store.files import JsonObject
from dhcent.text.plain import plural, quoted


class Screening:
    """Passes on the files that are new, and refuses one that has changed."""

    def __init__(
        self,
        ledger: Sequence[ReadFile],
        facts: JsonObject,
        sources: Sequence[Location],
        store: Location,
        run: RunTasks,
    ) -> None:
        self._ledger = {file.path: file for file in ledger}
        self._sources, self._store, self._run = sources, store, run
        detected = facts["source"]["detected"]
        self._columns = [
            *(facts["reading"]["edge_columns"] or ()),
            *facts["kept_columns"],
            *(facts["time_column"], detected.get("node_column"), detected.get("weight_column")),
            *(
                re.split(r"[<>=!]|\s(?:not\s+)?in\b", w)[0]
                for w in facts["source"].get("where", ())
            ),
        ]
        self._marks: dict[str, Mark] = {}
        self.skipped: list[InputFile] = []
        self._copies: list[tuple[InputFile, str]] = []

    @property
    def names(self) -> dict[str, str]:
        return {path: file.name for path, file in self._ledger.items()}

    @property
    def warnings(self) -> list[str]:
        if not self._copies:
            return []
        (file, twin), others = self._copies[0], len(self._copies) - 1
        more = f" So it is for {plural(others, 'other file')}." * bool(others)
        return [
            f"{file} was not read: it is a copy of {quoted(twin)}, whose rows count once.{more}"
        ]

    def unread(self, files: Sequence[InputFile]) -> list[InputFile]:
        self._require_live(files)
        known = [self._ledger.get(file.path) for file in files]
        marks = marks_of(files, self._run, [each and each.mark for each in known])
        seen = {self._identity(each): each.path for each in self._ledger.values()}
        unpacked = {COMPRESSED_NAME.sub("", path): each for path, each in self._ledger.items()}
        new = []
        for file, mark, before in zip(files, marks, known, strict=True):
            self._marks[file.path] = mark
            identity = self._identity(ReadFile.of(file, "", mark))
            if before is not None and before.mark.content != mark.content:
                raise self._changed(file)
            if before is None and identity not in seen:
                if (before := unpacked.get(COMPRESSED_NAME.sub("", file.path))) is None:
                    new.append(file)
                    seen |= {identity: file.path} if file.size else {}
                    continue
                if unpacked_content(file) != before.mark.content:
                    raise self._changed(file)
            elif before is None:
                self._copies.append((file, seen[identity]))
            self.skipped.append(file)
        return new

    def marks_for(self, plan: InputPlan) -> list[Mark]:
        """Reading may find files within those that were listed."""
        inner = [file for file, _ in plan.files if file.path not in self._marks]
        self._marks |= zip((file.path for file in inner), marks_of(inner, self._run), strict=True)
        return [self._marks[file.path] for file, _ in plan.files]

    def ledger_with(self, plan: InputPlan) -> list[ReadFile]:
        """Copies are recorded too, so that the next append need not read them."""
        files = dict(self._ledger)
        for file, name in (*((each, "") for each in self.skipped), *plan.files):
            name = name or (files[file.path].name if file.path in files else file.path)
            files[file.path] = ReadFile.of(file, name, self._marks[file.path])
        return list(files.values())

    def _identity(self, file: ReadFile) -> tuple[object, ...]:
        """The same bytes are other rows in another partition, if its key is read."""
        used = {simplified(name) for name in self._columns if name}
        keys = sorted((k, v or "") for k, v in file.partitions.items() if simplified(k) in used)
        return file.mark.content, *keys

    def _require_live(self, files: Sequence[InputFile]) -> None:
        """A table that rewrites a file gives its rows a new name, and they would count twice."""
        present = {file.path for file in files}
        # An Iceberg table may be given by one of the files in its folder "metadata".
        tops = (s.parent.parent if s.parent.name == "metadata" else s for s in self._sources)
        folders = tuple(f"{top.absolute}/" for top in tops)
        for path, file in self._ledger.items():
            if file.table and path not in present and path.startswith(folders):
                raise InputError(
                    f"{quoted(path)} is in {self._store}, but the {file.table} table has since "
                    "deleted or rewritten its rows. Ingest the table again, with --overwrite."
                )

    def _changed(self, file: InputFile) -> InputError:
        return InputError(
            f"{file} has changed since it was ingested into {self._store}, and its earlier rows "
            "cannot be taken out. If it now holds only new rows, give it a new name. Otherwise "
            "ingest all the input again, with --overwrite."
        )
