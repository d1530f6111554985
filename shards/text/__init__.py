"""Text as people save it: encodings, delimiters, headers and the spelling of numbers."""
