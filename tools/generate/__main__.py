"""Update every generated file. Run it with `make generate`."""

from tools.generate import GENERATED_FILES, ROOT

for path, generate in GENERATED_FILES.items():
    (ROOT / path).write_text(generate(), encoding="utf-8")
    print(f"Wrote {path}")
