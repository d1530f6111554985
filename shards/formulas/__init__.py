"""From the text of a formula to the columns of a design matrix.

In `y ~ log(x) * sex`, the *factors* are `log(x)` and `sex`, and the *terms* are the intercept, `log(x)`,
`sex` and `log(x):sex`. A factor is a number or a *category*, whose values are *levels*. The *design* says
exactly how every site is to turn its table into columns. A *draft* is a design that has no levels yet.

`server/` holds what runs at the server, and `site/` what runs at a site. The rest is used at both ends:

    formula.py      reads a formula, with `source_text`, `term_algebra`, `specials` and `likely_mistakes`
    coding.py       decides which columns the categories and conditions of each term get
    design.py       is the design, as it is sent and saved
    reports.py      has the sites' answers, and `levels` compares the levels in them
    older_sites.py  says which formulas a site of an earlier release would get wrong
    row_choice.py   writes a subset and weights as a formula, for a job that has none
    grammar/        reads, checks and computes one factor
"""
