"""Reads text as people save it: encodings, delimiters, headers, footers and the spelling of numbers.

A file passes through `decoding`, `layout`, `header` and `footer`, which `delimited` puts together. `cells`
then turns each column into numbers or categories, and does so for every other format of table too.
"""
