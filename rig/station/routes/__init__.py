"""The station's routes. Only those in `api` are a promise to other programs."""
