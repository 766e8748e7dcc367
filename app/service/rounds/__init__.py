"""Chart review: admins draw and oversee a round, and reviewers answer their own charts."""
