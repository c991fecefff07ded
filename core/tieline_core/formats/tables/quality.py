"""What says that a value is not to be used: a quality beside it, or a word in its place."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.errors import listing
from tieline_core.formats.tables.table import LONGEST_QUOTE, Table

COLUMNS = ("quality", "valid", "invalid", "status")
OF_ONE_TAG = "quality of the tag"
"""The column that a wide table's qualities of single tags become. It stands beside those of whole rows."""

_SPOILING = r"(old|no ?data|stale|fail|bad|overflow)"
"""After `good`, these say that the value is not to be used after all."""
_GOOD = re.compile(rf"good(?!.*{_SPOILING}).*|ok|valid|normal|manual|substituted|gut|gültig")
"""A quality under which the value is used. A manual or substituted one is what an operator has entered."""
_NO_QUALITY = ("", "-", "none", "null", "nan", "n/a")
_BAD = re.compile(
    r"(bad|invalid|uncertain|questionable|suspect|fail|fault|error).*|(in )?transit(ion)?|intermediate|indeterminate"
    r"|moving|travel+ing|unknown|undefined|stale|old|not (good|ok|valid|topical)|overflow|blocked|offline|iv|nt|ov|bl"
    rf"|ungültig|gestört|good.*{_SPOILING}.*"
)
"""The words of OPC, IEC 61850 and IEC 60870-5, and their like, for a value that is wrong, old or between two states."""
_NO_VALUE = re.compile(
    r"[-+]?nan|#?n[/.]?a\.?|<na>|nat|null|none|nil|\\n|[-–—?*]+|#+|-?1\.#(qnan|ind)0*|missing"
    r"|#(value|div/0|num|ref|null|name|wert|nv)[!?]?|(\[-?[0-9]+\] *)?no (good )?(data|value|result|sample)s?\b.*"
    r"|(i/o )?time ?out|(comm|comms|calc|device|sensor) (fail|error|lost|loss).*|shutdown|pt created|scan off|intf shut"
    r"|configure|not connect(ed)?|not available|unavailable|(over|under|out of) ?range|out of serv(ice)?|arc off line"
    r"|unit down|comm outage|calc off|equip fail|scan timeout|set to bad"
)
"""What pandas, databases, spreadsheets and historians write where they have no number."""
_WORDS_ALONE = re.compile(r"(?![-+]?inf)\D*[^\W\d]\D*", re.IGNORECASE)
"""Letters and no digit. An infinity is a number, and is refused as one."""
_YES = {"1", "true", "yes", "y", "t"}
_NO = {"0", "false", "no", "n", "f"}
_GOOD_AND_BAD_ANSWERS = {"valid": (_YES, _NO), "invalid": (_NO, _YES)}
_ANSWERS_OF_A_QUALITY = ({"true", "yes"}, {"false", "no"})
"""Under any other heading, 1 and 0 may be a protocol's codes."""

_OPC_GOOD = range(192, 256)
"""In OPC DA's code, the two highest bits of the lowest byte are set for a good value."""
_OPC_UNUSED = range(128, 192)
"""OPC DA has no such codes. In IEC 60870-5 they are the invalid ones, and 192 is invalid too."""
_OPC_FAILURES = (12, 16, 20, 24, 28, 64, 68, 80, 84, 88)
"""OPC DA's codes for a failed device, sensor or link, and for an uncertain value. No protocol means good by them."""
_OPC_UA_UNCERTAIN = 2**30
"""From here up, OPC UA's codes are uncertain or bad. PI's bad states are below 0."""


def _plainly(cell: str) -> str:
    """Give a cell in lower case, with single spaces in place of hyphens and underscores between words."""
    return re.sub(r"(?<=[a-z])[-_\s]+", " ", cell.casefold())


def says_no_value(cell: str) -> bool:
    """Say whether a cell holds a word that stands for a missing value, such as NaN, n/a or Bad."""
    plain = _plainly(cell)
    return bool(_NO_VALUE.fullmatch(plain) or _BAD.fullmatch(plain))


def says_good(cell: str) -> bool:
    """Say whether a cell is a word for a good quality, or gives no quality at all."""
    return _plainly(cell) in _NO_QUALITY or bool(_GOOD.fullmatch(_plainly(cell)))


def _is_code_of_failure(cell: str) -> bool:
    try:
        code = int(cell, 0)
    except ValueError:
        return False
    return code in _OPC_FAILURES or not 0 <= code < _OPC_UA_UNCERTAIN


def blank_unusable_values(table: Table, is_switching: Bools, good_qualities: Collection[str]) -> None:
    """Empty each value that is of bad quality or is a word for none, and note the warnings on the table.

    A switching reading gets no warning here, since it gets one in the scan that it belongs to.
    """
    is_bad = np.zeros(len(table.rows), dtype=bool)
    for name in (*COLUMNS, OF_ONE_TAG):
        if name in table.cells:
            is_bad |= _are_among(table.cells[name], _bad_cells(table, name, good_qualities))
    values = table.column("value")
    is_missing = _are_among(values, _words_for_no_value(values))
    if table.tags is not None:  # a historian has states of its own, and no one types into its export
        words = {cell for cell in set(values) if _WORDS_ALONE.fullmatch(cell)}
        is_missing |= _are_among(values, words) & ~is_switching
    is_missing &= ~is_bad
    for is_left_out, cause in ((is_bad, "of bad quality"), (is_missing, "with no number for a value")):
        positions = np.flatnonzero(is_left_out & ~is_switching).tolist()
        if positions:
            count = f"{len(positions)} readings" if len(positions) > 1 else "1 reading"
            table.warnings.append(f"{count} {cause}, so left out: {table.places(positions)}")
    is_blank = is_bad | is_missing
    if not is_blank.any():
        return
    table.cells["value"] = ["" if blank else cell for cell, blank in zip(values, is_blank.tolist(), strict=True)]
    sigmas = table.column("sigma")
    lacks_sigma = is_blank & _are_among(sigmas, _words_for_no_value(sigmas))
    if lacks_sigma.any():
        table.cells["sigma"] = ["" if lacks else cell for cell, lacks in zip(sigmas, lacks_sigma, strict=True)]


def _words_for_no_value(cells: Sequence[str]) -> set[str]:
    # One search of the whole column spares a column of plain numbers a match for each cell.
    joined = "\n".join(["", *cells, ""])
    if not joined.encode(errors="replace").translate(None, b"0123456789.,eE+-\n") and "-\n" not in joined:
        return set()
    return {cell for cell in set(cells) if not cell[-1:].isdigit() or "#" in cell if says_no_value(cell)}


def _are_among(cells: Sequence[str], chosen: Collection[str]) -> Bools:
    if not chosen:
        return np.zeros(len(cells), dtype=bool)
    return np.array([cell in chosen for cell in cells], dtype=bool)


def _bad_cells(table: Table, name: str, good_qualities: Collection[str]) -> set[str]:
    """Give the cells of one column of quality that leave their rows out."""
    counts = Counter(table.cells[name])
    good_answers, bad_words = _GOOD_AND_BAD_ANSWERS.get(name, _ANSWERS_OF_A_QUALITY)
    good_words = good_answers | {_plainly(word) for word in good_qualities}
    good = {cell for cell in counts if _plainly(cell) in good_words or says_good(cell)}
    has_good_word = any(_plainly(cell) not in _NO_QUALITY for cell in good)
    bad = {cell for cell in counts.keys() - good if _plainly(cell) in bad_words or says_no_value(cell)}
    bad |= set(filter(_is_code_of_failure, counts.keys() - good))
    unknown = [cell for cell, _ in counts.most_common() if cell not in good and cell not in bad]
    if name == "status" and not _is_a_quality(table, understands_some=bool(bad) or has_good_word):
        table.set_aside(name)
        return set()
    if good_qualities or not unknown:
        return bad | set(unknown)
    heading = table.headings.get(name, name)
    return bad | _bad_codes(table, heading, {cell: counts[cell] for cell in unknown}, has_good_word)


def _is_a_quality(table: Table, understands_some: bool) -> bool:
    """A `status` may be anything beside our own columns. In a result's measurements.csv it is the verdict."""
    if table.tags is not None:
        return True
    return understands_some and not any(column.heading == "estimate" for column in table.spare)


def _bad_codes(table: Table, heading: str, counts: dict[str, int], has_good_word: bool) -> set[str]:
    """Judge the qualities that are no known words, given with their counts and the commonest first.

    Numbers differ by protocol: 0 is good in IEC 60870-5 and OPC UA, and bad in OPC DA. So only OPC DA is recognised,
    by its 192. Otherwise a code that most of the readings have is presumed good, and the user is told.
    """
    unknown = list(counts)
    codes = {cell: int(cell) for cell in unknown if cell.isdecimal()}
    is_opc = _OPC_GOOD[0] in codes.values() and not any(code in _OPC_UNUSED for code in codes.values())
    if is_opc and len(codes) == len(unknown):
        return {cell for cell, code in codes.items() if code not in _OPC_GOOD}
    has_majority = 2 * counts[unknown[0]] > sum(counts.values())
    if has_good_word:
        good = []
    elif has_majority:
        good = unknown[:1]
    else:
        good = unknown
    bad = unknown[len(good) :]
    verdicts = [f"{_quoted(cells)} as {verdict}" for cells, verdict in ((good, "good"), (bad, "bad")) if cells]
    table.warnings.append(
        f"the column '{heading}' has codes that are not understood, and takes {' and '.join(verdicts)}; "
        "name the good ones with --good-quality"
    )
    return set(bad)


def _quoted(cells: list[str]) -> str:
    return listing(f"'{cell[:LONGEST_QUOTE]}'" for cell in cells)
