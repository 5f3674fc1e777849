"""A record as a PDF: its wording, plots, typesetting and editions."""
