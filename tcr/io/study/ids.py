"""Matching the ids in a table with those of the network."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Ints
from tcr.io.study.rows import Rows
from tcr.io.tabular.totals import is_total
from tcr.io.tabular.unit_names import unit_mentioned
from tcr.model.network import Network
from tcr.names import listed, quoted, suggestion

_WHOLE_NUMBER = re.compile(r"0*([0-9]+)(?:[.,](?:0{1,2}|0{4,}))?")  # 7.000 could be seven thousand
_SCIENTIFIC = re.compile(r"[0-9](\.[0-9]+)?e\+0[0-4]")  # larger ones have lost digits
_RDF_PREFIX = re.compile(r"^(?:#?_|urn:uuid:)(?=[0-9a-f]{8}-)")  # CGMES writes these before an mRID
_LAST_NUMBER = re.compile(r"[^\W\d_]+[ _-]?([0-9]+)")

# A PSS/E branch: its letter, its two or three buses, and its circuit.
_PSSE_BRANCH = re.compile(r"([lt])-([0-9]+(?:-[0-9]+){1,2})-(.+)")
_PSSE_LINK_PREFIX = re.compile(r"^(?:TwoTerminalDc|VscDcTransmissionLine|FactsDevice)-")


def _loose(text: str) -> str:
    """An id without what a spreadsheet or a typist changes: case, spaces, leading zeros and a trailing `.0`."""
    text = _RDF_PREFIX.sub("", " ".join(unicodedata.normalize("NFKC", text).casefold().split()))
    if _SCIENTIFIC.fullmatch(text):
        text = str(float(text))
    number = _WHOLE_NUMBER.fullmatch(text) if len(text) < 100 else None
    return number[1] if number else text


def _from_other_ends(name: str) -> list[str]:
    """The loose ids of a PSS/E branch with its buses in any other order, which to PSS/E are all that branch."""
    branch = _PSSE_BRANCH.fullmatch(_loose(name))
    if branch is None:
        return []
    letter, buses, circuit = branch.groups()
    return ["-".join([letter, *order, circuit]) for order in permutations(buses.split("-"))][1:]


def _first_rows(codes: Ints, count: int) -> Ints:
    """The first row that has each of `count` codes, in the order of the rows."""
    firsts = np.full(count + 1, -1, np.int32)
    firsts[codes[::-1]] = np.arange(len(codes), dtype=np.int32)[::-1]
    return np.sort(firsts[:-1][firsts[:-1] >= 0])


class Ids:
    """The known ids of one kind of thing."""

    def __init__(self, noun: str, known: Iterable[str], where: str = "the network") -> None:
        self.noun, self.where = noun, where
        self.known = pd.Index(list(known), dtype=object)

    @cached_property
    def _by_loose_form(self) -> dict[str, list[str]]:
        own: dict[str, list[str]] = {}
        others: dict[str, list[str]] = {}
        for name in self.known:
            own.setdefault(_loose(name), []).append(name)
            for form in self._other_forms(name):
                others.setdefault(form, []).append(name)
        return others | own

    def _other_forms(self, name: str) -> list[str]:
        """What else it answers to, in loose form. A PSS/E DC line goes by the name that the file gives it."""
        return [_loose(_PSSE_LINK_PREFIX.sub("", name))] if self.noun == "link" else []

    def positions(self, texts: pd.Series, among: Bools | bool = True) -> Ints:
        """Where each row's id stands among the known ones: its exact match, else its only loose match, else -1."""
        written = texts.cat.categories
        found = self.known.get_indexer(written)
        used = np.zeros(len(written) + 1, bool)
        used[texts.cat.codes.to_numpy() if among is True else texts.cat.codes.to_numpy()[among]] = True
        for i in np.flatnonzero((found < 0) & used[:-1]):
            matches = self._by_loose_form.get(_loose(written[i]), [])
            # Some formats pad their ids with blanks, and tell others apart by case.
            spaced = [name for name in matches if name.split() == written[i].split()]
            if len(matches := spaced or matches) == 1:
                found[i] = self.known.get_loc(matches[0])
        return np.append(found, -1).astype(np.int32)[texts.cat.codes]

    def match(self, rows: Rows, column: str, among: Bools | bool = True) -> Ints:
        """`positions`, with a problem for each unknown id `among` the rows and a note of any loose match."""
        texts = rows.frame[column]
        positions, codes = self.positions(texts, among), texts.cat.codes.to_numpy()
        firsts = _first_rows(np.where(among, codes, -1), len(texts.cat.categories))
        what = f"is not a {self.noun} of {self.where}"
        rows.flag(firsts[positions[firsts] < 0], column, what, lambda position: self._cure(texts.iloc[position]))
        firsts = firsts[positions[firsts] >= 0]
        pairs = zip(texts.iloc[firsts], self.known[positions[firsts]], strict=True)
        if loose := [(text, name) for text, name in pairs if text != name.strip()]:
            more = f", and {len(loose) - 1:,} more likewise" * (len(loose) > 1)
            rows.notes.append(f"{self.noun} {quoted(loose[0][0])} is taken as {quoted(loose[0][1])}{more}")
        return positions

    def replace(self, rows: Rows, column: str) -> None:
        """Put the known ids in place of the written ones, as categories in the known order."""
        self.pass_over_totals(rows, column)
        rows.frame[column] = pd.Categorical.from_codes(self.match(rows, column), self.known)

    def names(self, positions: Ints) -> np.ndarray:
        """The known id at each position, and None at -1."""
        return np.array([*self.known, None], object)[positions]

    def pass_over_totals(self, rows: Rows, column: str) -> None:
        if any(map(is_total, rows.frame[column].cat.categories)):
            rows.drop_totals(rows.named_total(column) & (self.positions(rows.frame[column]) < 0))

    def _cure(self, text: str) -> str:
        if several := self._by_loose_form.get(_loose(text)):
            return f"It could be any of {listed(several)}: write one of them exactly."
        if turned := [self._by_loose_form[form][0] for form in _from_other_ends(text) if form in self._by_loose_form]:
            return f"The network has it from another end, as {quoted(turned[0])}. Write that, and mind signs and ends."
        if (unit := unit_mentioned(text)) and text.endswith((")", "]")):
            return f"Leave the unit out of the id, and convert the values if {unit} is not the one that tcr reads."
        number = _LAST_NUMBER.fullmatch(text)
        hint = suggestion(number[1] if number and number[1] in self.known else text, self.known)
        encoding = " If letters look wrong, set the encoding under [reading]." * (not text.isascii())
        return f"{hint}Known ids are {listed(self.known) or 'none'}.{encoding}"


def bus_ids(network: Network) -> Ids:
    """Buses, followed by those that were merged into one of them."""
    return Ids("bus", [*network.buses.index, *network.bus_aliases])


def merged_positions(network: Network) -> Ints:
    """For each of `bus_ids`, the position in the network of the bus that stands for it."""
    return network.buses.index.get_indexer([*network.buses.index, *network.bus_aliases.values()])


def line_ids(network: Network) -> Ids:
    return Ids("line", network.lines.index)


def bus_positions(rows: Rows, column: str, network: Network) -> Ints:
    """The position in the network of each row's bus, or -1 where it is blank or unknown."""
    rows.texts(column)
    return np.append(merged_positions(network), -1)[bus_ids(network).match(rows, column)]


class _Outages(Ids):
    """Lines where no direction matters.

    A tie line `A + B` also answers to either half, since each operator lists only its own. A PSS/E branch answers from
    either end.
    """

    def _other_forms(self, name: str) -> list[str]:
        halves = name.split(" + ") if name.count(" + ") == 1 else []
        return [*map(_loose, halves), *_from_other_ends(name)]


def outage_ids(names: Iterable[str]) -> Ids:
    """The outage of one line has that line's id for its name."""
    return _Outages("contingency", names, "the study")


def element_ids(network: Network) -> tuple[Ids, dict[str, tuple[str, ...]]]:
    """Lines, followed by the transformers that consist of several of them, and the windings of each of those."""
    elements = network.lines["element"]
    windings = {str(name): tuple(lines) for name, lines in elements[elements != ""].groupby(elements).groups.items()}
    return _Outages("line", dict.fromkeys([*network.lines.index, *windings])), windings
