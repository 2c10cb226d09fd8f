"""Readers for tables of measurements, as people and spreadsheets save them."""
