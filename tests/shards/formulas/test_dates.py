"""Dates in formulas, however each site writes them."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.shards.dates import read_days
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.solvers.errors import InputError, PrivateInputError
from support.admissions import admissions
from support.regression import cut

FRAME = admissions()
DAYS = FRAME[["admit", "leave"]].apply(pd.to_datetime)
FORMULA = "y ~ I(leave - admit) + month(admit) + I(admit == '2020-08-14' | admit > '2021-01-01')"


def written(form):
    return FRAME.assign(**{name: column.dt.strftime(form) for name, column in DAYS.items()})


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y 00:00", "%d%b%Y", "%B %d, %Y", "%Y/%m/%d", "%Y-%m-%dT01:00+01:00"],
)
def test_typed_stored_and_spreadsheet_dates_agree(tmp_path, form):
    cut(FRAME.assign(**DAYS))[2].to_excel(tmp_path / "c.xlsx", index=False)
    model = fedlsq.fit(FORMULA, [cut(written(form))[0], cut(FRAME.assign(**DAYS))[1], tmp_path / "c.xlsx"])
    assert_allclose(model.x, fedlsq.fit(FORMULA, [FRAME]).x, 1e-12)
    assert_allclose(model.predict(written(form)), model.predict(FRAME), 1e-12)


def test_day_and_month_are_never_guessed():
    early = (DAYS.admit.dt.day <= 12) & (DAYS.leave.dt.day <= 12)
    with pytest.raises(InputError, match=r"may have the day or the month first.*date_order"):
        fedlsq.fit("y ~ I(leave - admit)", [written("%d/%m/%Y")[early]])
    for order, form in (("dmy", "%d/%m/%Y"), ("mdy", "%m/%d/%Y")):
        model = fedlsq.fit("y ~ I(leave - admit)", [written(form)[early]], date_order=order)
        assert_allclose(model.x, fedlsq.fit("y ~ I(leave - admit)", [FRAME[early]]).x)


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("31/02/2020", "is not a date"),
        ("n.d.", "is not a date"),
        ("13/01/20", "is not a date"),
        ("01/13/2020", "the other way round"),
    ],
)
def test_a_stray_cell_is_named_at_the_site_alone(cell, cause):
    frame = written("%d/%m/%Y")
    frame.loc[6, "admit"] = cell
    with pytest.raises(PrivateInputError, match=f"row 7, column 'admit': '{cell}' .*{cause}") as caught:
        FrameTable(frame, "t").days("admit")
    assert cell not in caught.value.public


def test_times_of_day():
    texts = [
        "2/1/1970 12:00 AM",
        "2/1/1970 12:00 pm",
        "02JAN1970:18:00:00",
        "1970-01-02 06:00:00",
        "2/1/1970 25:00",
    ]
    assert [read_days(text, "dmy") for text in texts] == [1, 1.5, 1.75, 1.25, None]
    late = FRAME.assign(leave=FRAME.leave + " 18:00")
    whole, part = (
        fedlsq.fit(f"I({leave} - admit) ~ 1", [late]).x[0] for leave in ("as.Date(leave)", "leave")
    )
    assert part - whole == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        *(
            (term, "a date can be compared")
            for term in ("log(admit)", "I(admit + leave)", "I(admit > 2020)", "I(admit > 2020-10-10)")
        ),
        ("I(admit > '01/02/2020')", "nor a date such as"),
        ("I(admit - ward)", "column 'ward' is text"),
        ("I(admit > 2020-01-01)", "put a date in quotes"),
        ("year(ward)", "needs dates"),
        ("offset(admit)", "needs numbers"),
    ],
)
def test_what_dates_cannot_do(term, cause):
    with pytest.raises(InputError, match=cause):
        fedlsq.fit(f"y ~ {term}", cut(FRAME))


def test_a_plain_date_stays_a_category_as_it_is_typed():
    frame = FRAME.assign(admit=["02/01/2020", "01/02/2020"] * 225)
    assert fedlsq.fit("y ~ admit + I(admit == '02/01/2020'):bmi", [frame]).terms[1] == "admit[T.02/01/2020]"


@pytest.mark.parametrize("dates", [["02/13/2020", "01/02/2020"], list(DAYS.admit[:2])])
def test_a_plain_date_has_a_warning_whose_remedies_work(dates):
    frame = FRAME.assign(admit=dates * 225)
    (warning,) = fedlsq.fit("y ~ admit", [frame]).warnings
    assert "write as.numeric(column), and for levels factor(column)" in warning
    for remedy in ("as.numeric(admit)", "factor(admit)"):
        assert fedlsq.fit(f"y ~ {remedy}", [frame]).warnings == []
