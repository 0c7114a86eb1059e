"""From bytes to text, in the encodings that editors and spreadsheets choose by default."""

import codecs
import re
from contextlib import suppress

from ..._core.warn import warn

#: Stands for a byte of an unknown encoding. It does harm only in a cell that is used.
UNDECODED = re.compile("[\udc80-\udcff]")

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

_SMALL = "ß-öø-ÿœšž"
_CAPITAL = "À-ÖØ-ÞŒŠŽŸ"
_LETTER = f"A-Za-z{_SMALL}{_CAPITAL}"

#: What text in another code page looks like when it is taken for a Western one.
_GARBLED = re.compile(
    "|".join(
        [
            rf"[^\0-\x7f]{{4}}|[{_SMALL}{_CAPITAL}]{{3}}|[ÂÃ][\x80-\xbf]",
            rf"[a-z{_SMALL}][{_CAPITAL}]|[A-Z][{_CAPITAL}][a-z]",
            rf"[{_LETTER}][^\0-\x7f{_LETTER}\xa0\xad\xb4\xb7\xd7\u2013\u2014\u2019\u2026][{_LETTER}]",
            r"(?<![!-~])(?<![^\0-\x7f])[^\0-\x7f]{2,}(?![!-~])",
        ]
    )
)


def decode(raw: bytes, name: str) -> str:
    """Decode Unicode or a Western code page; the letters of any other become `UNDECODED`."""
    wide = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    if wide is None and raw[:200].count(0) > len(raw[:200]) / 8:  # ASCII in UTF-16 is half zeros.
        wide = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    text = _decoded(raw, wide or "utf-8")
    if text is None and wide is None:
        text = _legacy(raw.removeprefix(codecs.BOM_UTF8), name)
    if text is None:
        raise ValueError(
            f"{name} is not text, or is damaged: it starts as UTF-16 does, but is not."
        )
    if control := re.search(r"[\x00-\x08]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise ValueError(f"{name} is not text, or is damaged: line {line} has {control[0]!r}.")
    return text


def _legacy(raw: bytes, name: str) -> str:
    """Such a file does not state its encoding, so take the one in which its words look right."""
    codes = {"Windows-1252": "cp1252", "Mac Roman": "mac_roman"}
    readings = {
        label: text
        for label, codec in codes.items()
        if (text := _decoded(raw, codec)) and not _GARBLED.search(re.sub('[,;"]', " ", text))
    }
    if not readings:
        return raw.decode("ascii", "surrogateescape")
    is_from_mac = b"\n" not in raw and "Mac Roman" in readings
    label = "Mac Roman" if is_from_mac else next(iter(readings))
    # Central Europe's code page gives some of the same bytes to other letters.
    if readings[label] != _decoded(raw, "cp1250") or re.search("[šžŠŽŸ]", readings[label]):
        advice = "If its names look wrong, save it as UTF-8."
        warn(f"{name} states no encoding, and is read as {label}. {advice}")
    return readings[label]


def _decoded(raw: bytes, codec: str) -> str | None:
    with suppress(UnicodeDecodeError):
        return raw.decode(codec)
    return None
