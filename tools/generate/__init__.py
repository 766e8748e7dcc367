"""Write the files that are derived from the options and the catalogue of warnings."""

from collections.abc import Callable
from pathlib import Path

from tools.generate.keywords_module import keywords_module
from tools.generate.options_page import options_page
from tools.generate.warnings_page import warnings_page

ROOT = Path(__file__).parents[2]
# Each generated file, and the function that returns its text.
GENERATED_FILES: dict[str, Callable[[], str]] = {
    "score_ehr/library/keyword_types.py": keywords_module,
    "docs/options.md": options_page,
    "docs/warnings.md": warnings_page,
}
