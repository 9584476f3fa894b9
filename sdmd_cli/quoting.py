"""Quoting for the commands that messages suggest, and for the names that files show."""

import os
import re
import shlex
from pathlib import PurePath

NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def for_display(text: str) -> str:
    """Return the text with _ for each character that neither XML nor a font has."""
    return NOT_XML.sub("_", text)


def quoted(*words: str | PurePath) -> str:
    """Return the words as text that a shell reads back unchanged, and expands nothing in."""
    return " ".join(map(_quote, words))


def _quote(word: str | PurePath) -> str:
    text = str(word)
    if isinstance(word, PurePath) and text.startswith("-"):
        text = f"./{text}"  # or it would be taken for an option
    if text.isprintable():
        return shlex.quote(text)
    # Control characters, and bytes that are not UTF-8, survive a terminal only as escapes.
    return "$'" + "".join(map(_escape, text)) + "'"


def _escape(character: str) -> str:
    if character.isprintable() and character not in "'\\":
        return character
    return "".join(f"\\{byte:03o}" for byte in os.fsencode(character))
