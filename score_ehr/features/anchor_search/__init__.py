"""Find possible anchors in a cohort: by a search, or from the anchors already chosen."""
