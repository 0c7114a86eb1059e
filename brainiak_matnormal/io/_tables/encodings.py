"""Decode text files in the encodings that editors and spreadsheets use by default."""

import codecs
import re
from contextlib import suppress

from ..._core.warn import warn

#: Matches a byte that could not be decoded. It is refused only if its cell is used.
UNDECODED = re.compile("[\udc80-\udcff]")

_BYTE_ORDER_MARKS = {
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
    """Decode Unicode or a Western code page. Letters of other encodings become `UNDECODED`."""
    wide_codec = _wide_codec(raw)
    text = _try_decode(raw, wide_codec or "utf-8")
    if text is None and wide_codec is None:
        text = _decode_code_page(raw.removeprefix(codecs.BOM_UTF8), name)
    if text is None:
        raise ValueError(
            f"{name} is not text, or is damaged: it starts like UTF-16 or UTF-32 text, but cannot "
            "be decoded as such."
        )
    if control := re.search(r"[\x00-\x08]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise ValueError(
            f"{name} is not text, or is damaged: line {line} has the control character "
            f"{control[0]!r}."
        )
    return text


def _wide_codec(raw: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 codec that a file's first bytes suggest, if any."""
    for mark, codec in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return codec
    head = raw[:200]
    if head.count(0) <= len(head) / 8:  # In UTF-16, half of the bytes of ASCII text are zero.
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _decode_code_page(raw: bytes, name: str) -> str:
    """Decode text that is not Unicode, with the code page in which its words look right."""
    readings = {}
    for label, codec in [("Windows-1252", "cp1252"), ("Mac Roman", "mac_roman")]:
        text = _try_decode(raw, codec)
        if text and not _GARBLED.search(re.sub('[,;"]', " ", text)):
            readings[label] = text
    if not readings:
        return raw.decode("ascii", "surrogateescape")
    is_from_mac = b"\n" not in raw and "Mac Roman" in readings
    label = "Mac Roman" if is_from_mac else next(iter(readings))
    # Central Europe's code page gives some of the same bytes to other letters.
    if readings[label] != _try_decode(raw, "cp1250") or re.search("[šžŠŽŸ]", readings[label]):
        advice = "If names in it look wrong, save it as UTF-8."
        warn(f"{name} states no encoding, and is read as {label}. {advice}")
    return readings[label]


def _try_decode(raw: bytes, codec: str) -> str | None:
    with suppress(UnicodeDecodeError):
        return raw.decode(codec)
    return None
