"""Decodes a text file, whichever program saved it."""

import codecs
import re
from pathlib import Path

from rdcmh_jax.errors import RdcmhError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The Latin code pages decode nearly any bytes, and statistics cannot tell them apart in a short file.
# The right one gives words whose accented letters all belong to one language. The first wins a tie.
_ALPHABETS = {
    "cp1252": ("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúüºª", "áâãàçéêíóôõú", "àèéìòù", "åäöæøé"),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1254": ("çğıİöşüâ",),
    "windows-1252": ("áðéíóúýþæö",),  # cp1252 again: Turkish read with it would pass for Icelandic
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äöõüšž"),
    "mac_roman": ("àâçéèêëîïôùûü", "äöüßé", "áéíñóúü", "åäöæøé"),
}
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_PUNCTUATION = "\xa0‘’“”„–—…•€£®©™°«»×½¼¾²·"
_WORD = re.compile(r"[A-Za-z\x80-\U0010ffff]+")


def decode_text(data: bytes, path: Path, encoding: str = "") -> tuple[str, list[str]]:
    """Returns the text, and a note if its encoding had to be worked out."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), "")
    declared = marked or encoding or _unmarked_utf16(data)
    if not declared and data.count(b"\0", 0, 4096) > 4:
        raise RdcmhError(f"{path} is not a text file. Save the table as CSV or xlsx.")
    try:
        return data.decode(declared or "utf-8"), []
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    guess = None if declared or _is_mostly_utf8(data) else _code_page(data)
    if guess is None:
        raise RdcmhError(
            f"{path}, line {line}: this is not {declared or 'UTF-8'} text. "
            "Save the file as UTF-8, or name its encoding with `data.encoding`."
        )
    text = data.decode(guess)
    examples = ", ".join(word[:20] for word in _unusual_words(text)[:3])
    return text, [
        f"{path.name} is not UTF-8, and was read as {guess}: {examples}. If wrong, use `data.encoding`."
    ]


def _unmarked_utf16(data: bytes) -> str:
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 16 or min(even, odd) > max(even, odd) / 8:
        return ""
    return "utf-16-be" if even > odd else "utf-16-le"


def _is_mostly_utf8(data: bytes) -> bool:
    """Returns whether most of the bytes beyond ASCII are valid UTF-8.

    Such a file is damaged or was pasted together, and no single code page reads it right.
    """
    text = data.decode(errors="replace")
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd")


def _code_page(data: bytes) -> str | None:
    fit = {page: _share_of_real_words(data, page) for page in _ALPHABETS}
    best = max(fit, key=fit.__getitem__)
    if fit[best] >= 0.8:
        return best
    import charset_normalizer

    unusual = b"\n".join([line for line in data.splitlines() if not line.isascii()][:2000])
    for match in charset_normalizer.from_bytes(unusual, cp_isolation=_OTHER_PAGES):
        if "\ufffd" not in data.decode(match.encoding, "replace"):
            return match.encoding
    return None


def _share_of_real_words(data: bytes, page: str) -> float:
    try:
        words = _unusual_words(data.decode(page))
    except UnicodeDecodeError:
        return 0.0
    alphabets = [set(letters + letters.upper()) for letters in _ALPHABETS[page]]

    def is_real(word: str) -> bool:
        has_inner_capital = any(letter.isupper() for letter in re.findall("(?<=[a-z])[^A-z]", word))
        if has_inner_capital or re.search("[a-z][£„“•€©«][a-z]", word):
            return False
        accented = [letter for letter in word if not letter.isascii() and letter not in _PUNCTUATION]
        is_all_accents = len(accented) == len(word) > 2
        return not is_all_accents and any(alphabet.issuperset(accented) for alphabet in alphabets)

    return sum(map(is_real, words)) / len(words)


def _unusual_words(text: str) -> list[str]:
    lines = [line for line in text.split("\n") if not line.isascii()][:2000]
    return list(dict.fromkeys(word for line in lines for word in _WORD.findall(line) if not word.isascii()))
