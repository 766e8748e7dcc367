"""Write small exports as folders, and read them as training does."""

from textwrap import dedent

from tests.score_ehr.sources.support import Files


def write_export(folder, **tables):
    """Each keyword is a file's name without `.csv`, unless the name has an extension."""
    for name, text in tables.items():
        path = folder / (name if "." in name else f"{name}.csv")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(dedent(text).lstrip("\n"))
    return folder


def read_export(tmp_path, tables, patients=None, **options):
    result = Files(tmp_path).read(write_export(tmp_path / "export", **tables), patients, **options)
    result.by_id = dict(zip(result.ids, result.counts, strict=True))
    result.covariates_by_id = dict(zip(result.ids, result.covariates, strict=True))
    result.roles = {name: mapping.role for name, mapping in result.counting.tables.items()}
    return result
