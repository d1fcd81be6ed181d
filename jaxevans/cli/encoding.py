"""Output for a stream that cannot hold every character, such as a redirected one on Windows."""

import codecs
import io
import unicodedata

_SIGNS = {"−": "-", "–": "-", "≤": "<=", "≥": ">=", "≈": "~", "∞": "inf", "′": "'", "″": "''", "→": "->", "±": "+-"}
_SIGNS |= {"√": "sqrt ", "∂": "d", "·": "*", "×": "x", "∫": "integral "}


def _spelt(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    if name.startswith("GREEK"):
        return name.split()[-1].capitalize() if character.isupper() else name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", character).replace("−", "-").encode("ascii", "ignore").decode()
    return "^" * name.startswith("SUPERSCRIPT") + plain or "?"


def _replacement(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def spell_out(stream: object) -> None:
    """Makes the stream write `lambda` for λ, and so on, for whatever its encoding lacks."""
    if isinstance(stream, io.TextIOWrapper) and not codecs.lookup(stream.encoding).name.startswith("utf"):
        codecs.register_error("jaxevans", _replacement)
        stream.reconfigure(errors="jaxevans")
