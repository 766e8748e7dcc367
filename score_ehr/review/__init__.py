"""Chart review: labels from reviewers, their agreement, and worksheets."""
