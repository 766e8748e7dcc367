"""Requests and responses, as the OpenAPI document shows them."""
