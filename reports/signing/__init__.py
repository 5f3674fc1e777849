"""Signing certificates and verifying them, and the keys for both."""
