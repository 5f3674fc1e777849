"""Servers that speak the instruments' wire protocols on loopback. They know no physics."""
