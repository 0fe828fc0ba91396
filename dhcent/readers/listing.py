"""The files behind paths, folders, globs, URLs and zip archives."""

from __future__ import annotations

import glob
import os
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from urllib.parse import unquote

from dhcent.errors import InputError
from dhcent.location import Location
from dhcent.readers.input_file import InputFile
from dhcent.readers.table import listed

# What Spark, Hive, Office and file managers leave beside the data, and dhcent itself.
_BOOKKEEPING = re.compile(
    r"\..*|.*\.crc|_SUCCESS|_temporary|_(common_|spark_)?metadata|_(started|committed)_.*"
    r"|.*_\$folder\$|~\$.*|__MACOSX|Thumbs\.db|desktop\.ini"
    r"|checkpoint\.npz|dhcent-edge-scores|dhcent-scratch-[0-9a-f]{32}",
    re.IGNORECASE,
)
_NOT_DATA = re.compile(
    r"(.*[-_. ])?(read_?me|licen[cs]e|copying|changelog|citation)([-_. ].*)?"
    r"|(notes?|manifest|about|description|checksums?|(md5|sha\d+)sums?)(\.\w+)?"
    r"|_[^=]*"
    r"|.*\.(md|rst|pdf|docx?|html?|png|jpe?g|svg|py|ipynb|r|sh|sql|ya?ml|toml|bib|md5|sha\d+"
    r"|bak|tmp|part|crdownload)",
    re.IGNORECASE,
)
_GLOB = re.compile(r"[*?\[]")


def list_files(sources: Sequence[Location]) -> tuple[list[InputFile], list[str]]:
    """Every data file, once and in a fixed order, and warnings about what was left out."""
    files: dict[str, InputFile] = {}
    left_out: list[str] = []
    for source in sources:
        before = len(left_out)
        found = [member for file in _files(source, left_out) for member in unzipped(file, left_out)]
        if not found:
            others = f", only {listed(left_out[before:], 5)}" if left_out[before:] else ""
            raise InputError(f"{source}: there are no data files here{others}. Check the path.")
        for file in found:
            # Several paths may be a shell's expansion of *, README and all.
            is_meant = len(sources) == 1 or file.name.startswith(".")
            if is_meant or _is_data(file.name, source, left_out):
                files.setdefault(_identity(file.location, file.path), file)
    warnings = list(left_out_warning(left_out))
    seen: dict[tuple[str, str], InputFile] = {}
    for file in files.values():
        if (twin := seen.setdefault((file.path.rpartition("/")[0], file.name), file)) is not file:
            warnings.append(
                f"Both {twin} and {file} were read. If one is a copy of the other, its rows "
                "count twice: name only the files to read."
            )
            break
    return list(files.values()), warnings


def without(
    files: Sequence[InputFile], value_files: Sequence[Location], warnings: list[str]
) -> Sequence[InputFile]:
    """Leave out the files of weights and labels, unless they are the whole input."""
    roots = tuple(f"{_identity(location, location.absolute)}/" for location in value_files)
    is_apart = [f"{_identity(file.location, file.path)}/".startswith(roots) for file in files]
    if all(is_apart) or not any(is_apart):
        return files
    names = [str(file) for file, apart in zip(files, is_apart, strict=True) if apart]
    warnings.append(
        f"Read as weights or labels, and not as input: {listed(names, 5)}. "
        "If such a file holds baskets too, give the option a copy of it."
    )
    return [file for file, apart in zip(files, is_apart, strict=True) if not apart]


def _identity(location: Location, path: str) -> str:
    return os.path.realpath(path) if location.is_local else path


def left_out_warning(left_out: Sequence[str]) -> tuple[str, ...]:
    sentence = (
        f"Not read, since by name they are not data: {listed(left_out, 5)}. "
        "To read such a file, rename it or give it alone."
    )
    return (sentence,) if left_out else ()


def _files(source: Location, left_out: list[str]) -> Iterator[InputFile]:
    path = source.resolve()[1]
    with source.failing_as("be listed"):
        kind, size = _kind_and_size(source, path)
        if kind == "file":
            yield InputFile(source, size, None, _partitions(path))
            return
        if kind == "directory":
            root, found = path.rstrip("/"), _walk(source, path)
        elif _GLOB.search(path):
            root, found = _matches(source, path)
        else:
            raise InputError(f"{source}: no such file or folder. Check the path.")
    depth = path[len(root) :].count("/")
    text = str(source) if source.is_local else source.url
    base = text.rsplit("/", depth)[0] or "/" if text.count("/") >= depth else "."
    folder = Location(base, source.options)
    relatives = {name[len(root) :].lstrip("/"): name for name in sorted(found)}
    ours = tuple(_own_folders(folder, relatives))
    if "" in ours:
        raise InputError(f"{source} holds dhcent's own output. Name the raw input or a store.")
    for relative, name in relatives.items():
        if not relative.startswith(ours) and _is_data(relative, source, left_out):
            yield InputFile(folder / relative, found[name] or 0, None, _partitions(name))


def _own_folders(folder: Location, relatives: Iterable[str]) -> Iterator[str]:
    """The stores and results in ``folder``, as prefixes of its files' relative paths."""
    for relative in relatives:
        if (name := relative.rpartition("/")[2]) in ("manifest.json", "run.json"):
            with (folder / relative).open() as file:
                if b'"dhcent-' in file.read(40):
                    yield relative.removesuffix(name)


def _kind_and_size(source: Location, path: str) -> tuple[str | None, int]:
    if not source.is_local:
        try:
            info = source.resolve()[0].info(path)
        except FileNotFoundError:
            return None, 0
        return "directory" if info["type"] == "directory" else "file", info["size"] or 0
    if os.path.isfile(path):
        return "file", os.path.getsize(path)
    if os.path.isdir(path):
        return "directory", 0
    if os.path.exists(path):
        raise InputError(f"{source}: a pipe or device cannot be read twice. Save it to a file.")
    return None, 0


def _matches(source: Location, pattern: str) -> tuple[str, dict[str, int]]:
    """The folder that a pattern starts from, and the size of each file that it covers."""
    root = pattern
    found: dict[str, int] = {}
    if source.is_local:
        while not os.path.isdir(root):
            root = os.path.dirname(root)
        root = root.rstrip("/")
        for match in glob.glob(glob.escape(root) + pattern[len(root) :], recursive=True):
            found |= (
                _walk(source, match.rstrip("/"))
                if os.path.isdir(match)
                else {match: os.path.getsize(match)}
            )
    else:
        root = _GLOB.split(pattern)[0].rpartition("/")[0]
        for match, entry in source.resolve()[0].glob(pattern, detail=True).items():
            found |= (
                _walk(source, match) if entry["type"] == "directory" else {match: entry["size"]}
            )
    if not found:
        raise InputError(f"{source}: no file matches this pattern. Check the path.")
    return root, found


def _walk(source: Location, folder: str) -> dict[str, int]:
    if not source.is_local:
        entries = source.resolve()[0].find(folder, detail=True)
        return {name: entry["size"] for name, entry in entries.items() if not name.endswith("/")}

    def fail(error: OSError) -> None:
        raise error

    sizes, visited = {}, set()
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in names:
            if not name.startswith("."):
                sizes[f"{parent}/{name}"] = os.path.getsize(f"{parent}/{name}")
    return sizes


def _is_data(relative: str, source: object, left_out: list[str]) -> bool:
    *folders, name = relative.split("/")
    if "_delta_log" in folders or ".hoodie" in folders:
        raise InputError(
            f"{source}: this is a Delta or Hudi table, whose files also hold deleted rows. "
            "Export its current rows to Parquet."
        )
    if any(_BOOKKEEPING.fullmatch(part) for part in (*folders, name) if "=" not in part):
        return False
    if _NOT_DATA.fullmatch(name.removesuffix(".gz")):
        left_out.append(relative)
        return False
    return True


def _partitions(path: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def unzipped(file: InputFile, left_out: list[str], *, by_name: bool = True) -> list[InputFile]:
    """The data files in a zip archive. Any other file, a workbook included, stands for itself."""
    if file.member or (by_name and not file.name.lower().endswith(".zip")):
        return [file]
    with file.open_stored() as stream, file.unpacking("zip"), zipfile.ZipFile(stream) as archive:
        entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
    if any(entry.filename in ("[Content_Types].xml", "mimetype") for entry in entries):
        return [file]
    return [
        replace(
            file,
            size=entry.file_size,
            member=entry,
            partitions={**file.partitions, **_partitions(entry.filename)},
        )
        for entry in entries
        if not entry.is_dir() and _is_data(entry.filename, file, left_out)
    ]
