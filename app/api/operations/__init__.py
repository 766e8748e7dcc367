"""The audited actions. The routes and the console both go through these."""
