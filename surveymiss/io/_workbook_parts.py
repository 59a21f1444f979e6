"""The parts inside an xlsx or ods file, named and spelt as the library that reads them expects."""

import io
import posixpath
import re
import zipfile
from urllib.parse import unquote

_MAIN_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_OPENDOCUMENT = {
    "mimetype": b"application/vnd.oasis.opendocument.spreadsheet",
    "META-INF/manifest.xml": b"<manifest:manifest/>",
}
_USUAL_ROOT = (
    b'<Relationships><Relationship Id="rId1" Target="xl/workbook.xml" '
    b'Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument"/></Relationships>'
)
_MOST_INDEX_BYTES = 1 << 22


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool(_MAIN_PARTS & _names(archive).keys()) or _main_part(archive) is not None


def conventional(content: bytes) -> bytes:
    """The same workbook, changed only where the library would refuse it or read it wrongly."""
    if not content.startswith(b"PK"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = _names(archive)
        if "content.xml" in names:
            changed = {name: part for name, part in _OPENDOCUMENT.items() if name not in archive.namelist()}
        else:
            changed = {} if _MAIN_PARTS & names.keys() else _moved_parts(archive)
        for name, respell in (("xl/workbook.xml", _with_one_epoch), ("content.xml", _with_times_as_text)):
            old = changed.get(name) or (archive.read(names[name]) if name in names else b"")
            if (new := respell(old)) != old:
                changed[names.get(name, name)] = new
        if not changed:
            return content
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as written:
            for name in dict.fromkeys([*changed, *archive.namelist()]):
                written.writestr(name, changed.get(name) or archive.read(name))
    return copy.getvalue()


def _names(archive: zipfile.ZipFile) -> dict[str, str]:
    """Parts are the same whatever their letter case or their slashes."""
    return {name.lower().replace("\\", "/"): name for name in archive.namelist()}


def _attribute(element: bytes, name: bytes) -> str:
    found = re.search(rb"""\s%b=(["'])(.*?)\1""" % name, element)
    return unquote(found[2].decode(errors="replace")) if found else ""


def _main_part(archive: zipfile.ZipFile) -> str | None:
    """The format lets a workbook lie anywhere, and says where in its list of content types."""
    names = _names(archive)
    if "[content_types].xml" not in names:
        return None
    with archive.open(names["[content_types].xml"]) as stream:
        elements = stream.read(_MOST_INDEX_BYTES).split(b"<")
    for element in elements:
        if re.search(r"(spreadsheetml|ms-excel).*\.main\+xml", _attribute(element[:1000], b"ContentType")):
            part = _attribute(element[:1000], b"PartName").lstrip("/").lower()
            return part if part in names else None
    return None


def _moved_parts(archive: zipfile.ZipFile) -> dict[str, bytes]:
    """The workbook and the parts that it refers to, under their usual names in xl/."""
    names, main = _names(archive), _main_part(archive)
    folder, file = posixpath.split(main or "")
    index = posixpath.join(folder, "_rels", f"{file}.rels")
    if main is None or index not in names:
        return {}
    moved, elements = {"xl/workbook.xml": archive.read(names[main])}, archive.read(names[index]).split(b"<")
    targets: dict[str, str] = {}
    for position, element in enumerate(elements):
        part = posixpath.normpath(posixpath.join(folder, _attribute(element, b"Target"))).lstrip("/").lower()
        kind = _attribute(element, b"Type").rpartition("/")[2]
        if part in names and kind.isalpha():
            if part not in targets:
                targets[part] = f"{kind}.xml" if kind in ("styles", "sharedStrings") else f"{kind}s/{position}.xml"
                moved[f"xl/{targets[part]}"] = archive.read(names[part])
            elements[position] = re.sub(rb"""Target=(["']).*?\1""", b'Target="%b"' % targets[part].encode(), element)
    return moved | {"_rels/.rels": _USUAL_ROOT, "xl/_rels/workbook.xml.rels": b"<".join(elements)}


def _with_one_epoch(xml: bytes) -> bytes:
    """Excel adds a second workbookPr, at which the library forgets that the first counts dates from 1904."""
    epoch = re.search(rb"""workbookPr\s[^>]*date1904=["'](?:1|true)""", xml)
    return xml if epoch is None else re.sub(rb"(?s)<(\w+:)?extLst\b.*</(\w+:)?extLst>", b"", xml)


def _with_times_as_text(xml: bytes) -> bytes:
    """The library drops an OpenDocument time of 24 hours or more."""
    xml = re.sub(rb"""(office:value-type=["'])time""", rb"\1string", xml)
    return xml.replace(b"office:time-value=", b"office:string-value=")
