"""The objects of CGMES profiles, for what pypowsybl's import passes over."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from tcr.errors import InputError, Problem
from tcr.io.networks.powsybl import heads

RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"


def plain_id(reference: str) -> str:
    """An id as pypowsybl gives it: without the `#`, `_` or `urn:uuid:` in front."""
    return unquote_plus(reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_"))


def local(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


@dataclass
class CimObject:
    """`values` are by property, such as "Terminal.ConductingEquipment", from all profiles. `kind` is its class."""

    kind: str = ""
    values: dict[str, str] = field(default_factory=dict)
    elements: list[tuple[str, ElementTree.Element]] = field(default_factory=list)

    def get(self, *names: str) -> str:
        """The first of these properties that it has, else nothing."""
        return next((self.values[name] for name in names if name in self.values), "")


class Profiles:
    """The profiles of one case, by file name. `objects` are by id."""

    def __init__(self, contents: Mapping[str, bytes], file: str) -> None:
        self._contents, self._edited = dict(contents), set[str]()
        self.roots = {name: _parsed(content, file, name) for name, content in contents.items()}
        self._declared = {
            name: " ".join(each.text or "" for each in root.iterfind("{*}FullModel/{*}Model.profile"))
            for name, root in self.roots.items()
        }
        self.ssh_files = [name for name in self.roots if self.holds(name, "SteadyStateHypothesis")]
        self.objects: dict[str, CimObject] = {}
        for name, root in self.roots.items():
            for element in root:
                self._add(name, element)

    def of_kind(self, *kinds: str) -> Iterator[tuple[str, CimObject]]:
        return ((name, each) for name, each in self.objects.items() if each.kind in kinds)

    def linked(self, source: CimObject, link: str) -> CimObject:
        """The object that a property points at, or an empty one."""
        return self.objects.get(source.get(link)) or CimObject()

    def holds(self, name: str, profile: str) -> bool:
        """Whether the file `name` declares a profile with this word in its address."""
        return profile in self._declared[name]

    def state(self, name: str, key: str, value: str) -> None:
        """Set a property of the SSH profile. If no SSH names the object, the first gains it."""
        target = self.objects[name]
        stated = [(file, element) for file, element in target.elements if file in self.ssh_files]
        self._write(target, stated or self._added_to_ssh(target), key, value)

    def define(self, name: str, key: str, value: str) -> None:
        """Set a property of the EQ profile."""
        target = self.objects[name]
        self._write(target, [place for place in target.elements if self.holds(place[0], "Equipment")], key, value)

    def _write(self, target: CimObject, places: list[tuple[str, ElementTree.Element]], key: str, value: str) -> None:
        target.values[key] = value
        for file, element in places:
            cell = next((part for part in element if local(part) == key), None)
            if cell is None:
                cell = ElementTree.SubElement(element, element.tag.removesuffix(local(element)) + key)
            cell.text = value
            self._edited.add(file)

    def retype(self, name: str, kind: str, renamed: Mapping[str, str]) -> None:
        """Make an object one of another class, with some properties under other names."""
        target = self.objects[name]
        for file, element in target.elements:
            for part in element.iter():
                if new := {target.kind: kind, **renamed}.get(local(part)):
                    part.tag = part.tag.removesuffix(local(part)) + new
            self._edited.add(file)
        target.kind = kind

    def contents(self) -> dict[str, bytes]:
        """The files as they are now."""
        return self._contents | {name: _written(self.roots[name], self._contents[name]) for name in self._edited}

    def _add(self, file: str, element: ElementTree.Element) -> None:
        reference = element.get(f"{RDF}ID") or element.get(f"{RDF}about")
        if reference is None:
            return
        target = self.objects.setdefault(plain_id(reference), CimObject())
        target.elements.append((file, element))
        # An SSH may call any equipment just that.
        if f"{RDF}ID" in element.attrib or target.kind in ("", "Equipment"):
            target.kind = local(element)
        for part in element:
            link = part.get(f"{RDF}resource")
            target.values[local(part)] = plain_id(link) if link else (part.text or "").strip()

    def _added_to_ssh(self, target: CimObject) -> list[tuple[str, ElementTree.Element]]:
        defined_in, definition = target.elements[0]
        authority = "{*}FullModel/{*}Model.modelingAuthoritySet"
        owner = self.roots[defined_in].findtext(authority)
        own = [name for name in self.ssh_files if self.roots[name].findtext(authority) == owner]
        about = definition.get(f"{RDF}about") or f"#{definition.get(f'{RDF}ID')}"
        added = [
            (name, ElementTree.SubElement(self.roots[name], definition.tag, {f"{RDF}about": about}))
            for name in (own or self.ssh_files)[:1]
        ]
        target.elements += added
        return added


def _written(root: ElementTree.Element, original: bytes) -> bytes:
    """With the original's prefixes for its namespaces, on which some programs rely."""
    for prefix, address in re.findall(r"""xmlns:(?!ns\d)(\w+)\s*=\s*["']([^"']+)""", heads.text(original)):
        ElementTree.register_namespace(prefix, address)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)


def _parsed(content: bytes, file: str, name: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(Problem(file, name, f"its XML is damaged ({error})", "Export or fetch it again.")) from None
