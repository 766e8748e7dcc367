"""Count each patient's phecodes with PheTK, from a file of diagnoses and a code map."""

import sys

from phetk.phecode import Phecode

diagnoses, code_map, out = sys.argv[1:]
Phecode(platform="custom", icd_file_path=diagnoses).count_phecode(
    icd_version="custom", phecode_map_file_path=code_map, output_file_path=out
)
