"""The expressions inside a formula, such as `log(x)` or `I(age > 65)`.

An expression has two forms. The *typed* form is what an analyst writes, in R's or Python's spelling.
The *sent* form is a small subset of Python's syntax, and is all that sites and saved models ever hold.

    dialect.py        translates the typed form into the sent form, with `r_syntax`, `respelling`, `constants`
    expressions.py    checks the sent form, and notes what it reads
    evaluation.py     computes its value on rows; `long_integers` keeps identifiers exact in that
    functions.py      lists the functions; `transforms` has those that take constants, such as splines
    missing.py        says which missing values make an expression missing
    conditions.py     negates conditions, and finds those that cover every row between them
    rewriting.py      adds what the sites have told to an expression; `dates` does so for dates
    wording.py        writes the sent form as an analyst would have typed it, for a message
    syntax.py         has the helpers for trees that all of these use
"""
