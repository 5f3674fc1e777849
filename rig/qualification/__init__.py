"""Qualifying the tester itself: does it repeat, and are its verdicts and uncertainties right?"""
