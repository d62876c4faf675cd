"""Telling an XML network file's format from its start. This module does not import pypowsybl."""

from __future__ import annotations

import re
from pathlib import PurePosixPath

IIDM_SUFFIXES = (".xiidm", ".iidm", ".jiidm", ".biidm")
# An XML file names its format within this many bytes, after any licence in a comment.
HEAD_BYTES = 65_536

_CIM_VERSION = re.compile(r"iec\.ch/TC57/(?:\d+/CIM-schema-cim(\d+)|CIM(\d+))")


def text(content: bytes) -> str:
    """The start of a file, in UTF-8 or UTF-16, as far as its ASCII goes."""
    return content[:HEAD_BYTES].replace(b"\0", b"").decode("ascii", "ignore")


def is_xiidm(content: bytes) -> bool:
    return bool(re.search(r"<(?:\w+:)?network\s[^>]*/schema/iidm/", text(content)))


def cim_version(name: PurePosixPath, content: bytes) -> str:
    """Such as "16", or nothing for a file that is no CIM profile."""
    head = text(content) if name.suffix.lower() in (".xml", ".rdf") else ""
    found = _CIM_VERSION.search(head) if re.search(r"<\w+:RDF\b", head) else None
    return (found[1] or found[2]) if found else ""
