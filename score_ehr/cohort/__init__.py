"""Patients, their index dates and labels, and the events that are counted for them."""
