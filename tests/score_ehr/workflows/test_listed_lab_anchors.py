"""A code list keeps each lab anchor whole, with its limit and unit."""

import pytest

from score_ehr.options import TrainingConfig
from score_ehr.workflows.anchors_from_file import with_listed_anchors


@pytest.mark.parametrize(
    ("text", "anchors"),
    [
        ("E11\nLAB:hba1c >= 6.5", ["E11", "LAB:hba1c >= 6.5"]),
        ("E11\nLAB:hba1c>=48 mmol/mol", ["E11", "LAB:hba1c>=48 mmol/mol"]),
        ("code\nE11\nLOINC:4548-4>=6.5%", ["E11", "LOINC:4548-4>=6.5%"]),
        ("LAB:crp:high\nM05\nM06", ["M05", "M06", "LAB:crp:high"]),
        ("M05, LAB:crp:high, M06", ["LAB:crp:high", "M05", "M06"]),
        ("metformin\nLAB:serum glucose>200", ["metformin", "LAB:serum glucose>200"]),
        ("P07.1 Birth weight < 1500 g\nP07.0 Birth weight <1000g", ["P07.1", "P07.0"]),
        ("code,name\nE66.9,BMI>30\nZ91.8,Risk: high", ["E66.9", "Z91.8"]),
    ],
)
def test_a_list_keeps_lab_anchors_whole_and_descriptions_out(tmp_path, text, anchors):
    (path := tmp_path / "codes.txt").write_text(text)
    assert with_listed_anchors(TrainingConfig(), path)[0].anchors == anchors
