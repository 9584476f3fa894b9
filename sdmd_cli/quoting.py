"""Pieces of messages: counted nouns, and quoting for the commands that they suggest."""

import os
import re
import shlex
from pathlib import PurePath

NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def for_display(text: str) -> str:
    """Return the text with _ for each character that neither XML nor a font has."""
    return NOT_XML.sub("_", text)


def plural(count: int, noun: str, nouns: str = "") -> str:
    """Return "1 point" or "1,200 points"; `nouns` is for a plural that does not just add an s."""
    return f"1 {noun}" if count == 1 else f"{count:,} {nouns or noun + 's'}"


def quoted(*words: str | PurePath) -> str:
    """Return the words as text that a shell reads back unchanged, and expands nothing in."""
    return " ".join(map(_quote_word, words))


def _quote_word(word: str | PurePath) -> str:
    text = str(word)
    if isinstance(word, PurePath) and text.startswith("-"):
        text = f"./{text}"  # or it would be taken for an option
    if text.isprintable():
        return shlex.quote(text)
    # Control characters, and bytes that are not UTF-8, survive a terminal only as escapes.
    return "$'" + "".join(map(_octal_escape, text)) + "'"


def _octal_escape(character: str) -> str:
    if character.isprintable() and character not in "'\\":
        return character
    return "".join(f"\\{byte:03o}" for byte in os.fsencode(character))
