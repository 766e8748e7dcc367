"""Tasks with no anchors: phecap_cad, codes used as labels, and over-dispersed simulated counts."""

from functools import partial

import typer

from benchmarks import results
from benchmarks.baselines import BASELINES
from benchmarks.comparison import columns, compare, in_parallel, mean_of
from benchmarks.tasks import code_as_label, negative_binomial, without_anchors

# Common codes; the priors were chosen on other ones.
LABEL_CODES = {
    "eicu_diabetes": ["RXNORM:1191", "RXNORM:11124", "RXNORM:435", "PheCode:401.1"],
    "nhds_heart_failure": ["PheCode:272.1", "PheCode:250.2"],
    "phecap_cad": ["NLP152", "NLP290"],
}
TASKS = {
    "phecap_cad, no anchors": partial(without_anchors, "phecap_cad"),
    **{
        f"{cohort.split('_')[0]}: {code}": partial(code_as_label, cohort, code)
        for cohort, codes in LABEL_CODES.items()
        for code in codes
    },
    "simulated negative binomial": partial(negative_binomial, 0.3, 30, 1.5, 0),
}


def main(splits: int = 10) -> None:
    figures, rows = {}, []
    for name, load in TASKS.items():
        cases = [(load, load().usual_labels, seed) for seed in range(splits)]
        figures[name] = mean_of(in_parallel(compare, cases))
        aucs = columns(figures[name], "auc")
        lead = aucs["default"] - max(aucs[baseline] for baseline in BASELINES)
        rows.append({"task": name, **aucs, "lead": lead})
    results.show("Held-out AUC", rows)
    results.save("hard_cases", {"splits": splits, "tasks": figures})


if __name__ == "__main__":
    typer.run(main)
