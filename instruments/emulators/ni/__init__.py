"""Emulated NI cards, behind a stand-in for NI's gRPC Device Server."""
