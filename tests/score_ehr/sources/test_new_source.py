"""The architecture page's example, added to a copy of the package as one new file."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.shared_data import ROOT

CLAIMS = """member,paid_on,diagnoses
m1,2024-01-10,I50.9;I10
m1,2024-03-01,I50.9
m1,2019-03-01,E11.9
m2,2024-02-02,I10;E11.9
"""
PATIENTS = "patient_id,label,index_date\nm1,1,2024-06-01\nm2,0,2024-06-01\n"
SCRIPT = """
import json, score_ehr
options = {"patients": "patients.csv", "window_days_before": 365}
print(json.dumps([score_ehr.inspect("claims.csv", layout=x, **options) for x in (None, "claims")]))
"""


@pytest.mark.slow
def test_one_new_file_adds_a_layout(tmp_path):
    (example,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S
    )
    shutil.copytree(ROOT / "score_ehr", tmp_path / "score_ehr")
    (tmp_path / "score_ehr/sources/claims.py").write_text(example)
    (tmp_path / "claims.csv").write_text(CLAIMS)
    (tmp_path / "patients.csv").write_text(PATIENTS)

    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment)

    detected, stated = json.loads(output)
    assert (stated["layout"], stated["codes"]) == ("claims", detected["codes"])
    assert (detected["problem"], detected["layout"]) == (None, "claims")
    totals = {code["code"]: code["total"] for code in detected["codes"]}
    assert totals == {"I50.9": 2, "I10": 2, "E11.9": 1}
