"""Adjusts the manual's pages for MkDocs, where its Markdown differs from a code host's."""

import re


def on_page_markdown(markdown: str, **_: object) -> str:
    """Drop the backslash before a bar in inline code: a code host's tables need it, but MkDocs shows it."""
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace("\\|", "|"), markdown)
