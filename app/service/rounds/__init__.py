"""Chart review: admins create and manage review rounds, and reviewers label their charts."""
