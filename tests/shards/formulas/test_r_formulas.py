"""Formulas as they are typed in R, against R's own figures for the same text."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fedlsq
from support.admissions import admissions
from support.regression import cut

FRAME, STORED = admissions(), Path(__file__).with_name("r_formulas.txt")
KNOTS = "knots = c(47, 60), Boundary.knots = c(28, 77)"
# A formula, then perhaps a family and a subset.
MODELS = [
    (line + ";;").split(";")[:3]
    for line in f"""\
y ~ factor(class) + log(age.years)
y ~ as.factor(class) * sex
y ~ relevel(factor(ward), ref = "c") + relevel(as.factor(class), "3")
y ~ factor(ward, levels = c("e", "d", "x", "a", "b", "c"))
y ~ I(smokes == TRUE) + I(!(sex == "F" | age.years > 60))
y ~ I(!smokes & !age.years > 50 | bmi < 22)
y ~ I(ward %in% c("a", "b")) + I(!class %in% 2:3)
y ~ sex + bmi %in% sex
y ~ ifelse(ward %in% c("d", "e"), "other", ward) + bmi
y ~ factor(ifelse(age.years < 40, "young", ifelse(age.years < 65, "mid", "old"))):bmi
y ~ ifelse(age.years > 50, log(age.years - 50), 0) + ifelse(smokes, 1, -1)
y ~ factor(ifelse(class > 2, 10, class)) + factor(age.years > 65)
y ~ cut(age.years, breaks = c(-Inf, 40, 65, Inf)) * sex
y ~ cut(age.years, c(20, 40, 60, 80))
y ~ cut(age.years, seq(20, 80, by = 20), right = FALSE, include.lowest = TRUE)
y ~ cut(age.years, c(20, 40, 60, 90), labels = c("z", "m", "a"), include.lowest = T)
y ~ I(age.years^2) + I(-bmi^2) + I((bmi + 1)^-0.5) + I(2^class^0.5)
y ~ log(bmi, 2) + pmax(age.years - 65, 0) + pmin(bmi, 30) + ceiling(bmi / 5)
y ~ poly(age.years, 2, raw = TRUE) + sex
y ~ poly(age.years, 3) + poly(bmi, degree = 2)
y ~ poly(age.years, 2) * ward
y ~ sex * poly(log(bmi), 2, raw = T)
y ~ poly(age.years, 2):poly(bmi, 2)
y ~ poly(age.years + 1e6, 8)
scale(y) ~ scale(age.years) * center(bmi)
y ~ scale(bmi, center = FALSE) + scale(age.years, scale = FALSE) + scale(class, 2, 10)
y ~ I(scale(bmi)^2) + scale(center(age.years)^2);;sex == "F"
y ~ ns(age.years, {KNOTS})
y ~ ns(age.years, knots = c(30, 40, 50, 60, 70), Boundary.knots = c(25, 85)) * sex
y ~ 0 + ns(age.years, knots = 50, intercept = TRUE, Boundary.knots = c(20, 90))
y ~ splines::bs(age.years, {KNOTS}) + ward
y ~ bs(bmi, degree = 1, knots = c(25, 30), Boundary.knots = c(10, 50))
y ~ ns(age.years, Boundary.knots = c(20, 90))
y ~ I(leave - admit) + I(admit >= "2020-03-01")
as.numeric(leave - admit) ~ factor(year(admit)) + month(admit)
y ~ as.numeric(difftime(leave, as.Date("2019-01-01"), units = "weeks"));;admit + 30 < "2021-01-01"
y ~ age.years;;!is.na(bmi) & ward %in% c("a", "b", "c")
y ~ age.years;;is.na(bmi) | !smokes
y ~ poly(age.years, 2);;!(bmi > 30 & sex == "M")
died ~ ns(age.years, {KNOTS}) + factor(class) + scale(bmi);binomial
cut(y, c(-Inf, 2, Inf)) ~ poly(bmi, 2) + smokes;binomial;class != 1
factor(sex, levels = c("M", "F")) ~ y;binomial
visits ~ cut(bmi, c(0, 25, 30, 99)) + offset(log(as.numeric(leave - admit)));poisson
Surv(as.numeric(leave - admit), !died) ~ bs(age.years, {KNOTS}) + scale(bmi) + strata(class);cox
Surv(as.numeric(leave - admit), died) ~ bmi:sex + strata(sex);cox
y ~ I(I(class - 3) %in% -2:-1) + cut(log(bmi / 25), c(-1:0, 2))
""".splitlines()
]


def figures_from_r():
    with tempfile.TemporaryDirectory() as folder:
        FRAME.to_csv(table := Path(folder, "rows.csv"), index=False)
        lines = [
            ("formula", "family", "subset"),
            *((text, family or "gaussian", rows) for text, family, rows in MODELS),
        ]
        (models := Path(folder, "models.tsv")).write_text("".join("\t".join(line) + "\n" for line in lines))
        return subprocess.check_output(["Rscript", STORED.with_suffix(".R"), table, models], text=True)


@pytest.mark.parametrize("at", range(len(MODELS)), ids=lambda at: MODELS[at][0][:50])
def test_the_same_text_gives_rs_figures_in_rs_order(at, tmp_path):
    (formula, family, subset), (rows, *figures) = (
        MODELS[at],
        map(float, STORED.read_text().splitlines()[at].split()),
    )
    model = fedlsq.fit(
        formula, cut(FRAME), family=None if family in ("", "cox") else family, subset=subset or None
    )
    estimates, errors = np.reshape(figures, (2, -1))
    assert model.nobs == rows
    assert np.abs((model.x - estimates) / errors).max() < 1e-7
    assert_allclose(model.bse, errors, 1e-7)
    # One row alone could teach no constants.
    model.save(tmp_path / "model.json")
    alone = fedlsq.Model.load(tmp_path / "model.json").predict(FRAME[:1])
    assert_allclose(alone, model.predict(FRAME)[:1], 1e-12, equal_nan=False)


@pytest.mark.slow
def test_the_stored_figures_are_rs():
    assert_allclose(
        *(np.array(text.split(), float) for text in (figures_from_r(), STORED.read_text())), 1e-7, 1e-12
    )


if __name__ == "__main__":
    STORED.write_text(figures_from_r())
