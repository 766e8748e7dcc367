"""One module or package for each layout of cohort data. Each yields the same kind of event."""
