"""R's figures for the public studies, and the tables that they were computed on."""

import json

import pandas as pd

from support.regression import HEART_COLUMNS, HOSPITALS


def reference(data, name):
    return json.loads((data / "studies" / "r-reference.json").read_text())[name]


def by_centre(data, study):
    """A public table with a column `centre`, as a table for each centre."""
    frame = pd.read_csv(data / "studies" / f"{study}.csv")
    return {name: rows.drop(columns="centre") for name, rows in frame.groupby("centre")}


def heart_hospitals(data):
    """The four heart disease files, as they were published."""
    names = HEART_COLUMNS.split(",")
    return {
        name: pd.read_csv(data / "tables" / f"processed.{name}.data", names=names, na_values="?")
        for name in HOSPITALS
    }
