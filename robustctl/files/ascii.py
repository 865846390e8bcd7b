"""Text for a console or a compiler that knows only ASCII."""

import unicodedata

_SPELT = {
    "−": "-", "–": "-", "—": "-", "±": "+/-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "∞": "inf", "°": " deg",
    "‖": "||", "µ": "u", "′": "'", "’": "'", "“": '"', "”": '"', "→": "->", "²": "^2", "³": "^3",
}  # fmt: skip


def ascii_text(text: str) -> str:
    """Symbols and Greek letters spelt out."""

    def spelt(character: str) -> str:
        if character in _SPELT:
            return _SPELT[character]
        letters = [c for c in unicodedata.normalize("NFKD", character) if not unicodedata.combining(c)]
        if letters != [character]:
            return "".join(map(spelt, letters))
        if (name := unicodedata.name(character, "")).startswith("GREEK"):
            return name.split()[-1].lower().replace("lamda", "lambda")
        return character.encode("ascii", "backslashreplace").decode()

    return "".join(map(spelt, text))
