"""The run record, its store, certificates, exports and statistics."""
