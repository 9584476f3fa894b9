"""Measured records whose tones are known. Their answers are model-labelled."""

import json

import numpy as np
import pytest

from tests.cli import sdmd
from tests.conftest import REAL_DATA

LABELS = REAL_DATA and REAL_DATA / "records/records.json"
RECORDS = json.loads(LABELS.read_text(encoding="utf-8")) if LABELS else {"none": None}


@pytest.mark.parametrize("name", RECORDS)
def test_known_tones_are_listed_and_no_finding_is_false(real_data, name):
    record = RECORDS[name]
    path = real_data / "records" / record["file"]
    sdmd("run", path, "--dt", record["dt"], "--time-axis", 0, "-o", "a.sdmd", "-q")
    answer = json.loads(sdmd("tones", "--format", "json").stdout)
    for known in record["tones"]:
        low, high = known.get("growth", [-np.inf, np.inf])
        assert any(
            abs(row["frequency"] - known["frequency"]) <= known["tolerance"]
            and low <= row["growth_rate"] <= high
            for row in answer["tones"]
        ), known["name"]
    assert record["tones"] or not answer["tones"]
    assert not {each["kind"] for each in answer["findings"]} & set(record["not_findings"])
    duration = len(np.load(path)) * record["dt"]
    assert all(row["growth_rate"] * duration < 30 for row in answer["tones"])
